package config

import (
	"encoding"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/triggerd/triggerd/internal/suggest"
)

// named is a section whose keys are names of the user's choosing. Its owner decodes it.
type named struct{ entries []entry }

var (
	namedType = reflect.TypeFor[named]()
	nameShape = regexp.MustCompile(`^[\pL\pN][\pL\pM\pN_.-]*$`)
)

// isName counts apart from the pattern, which with a bound would take tens of milliseconds to compile.
func isName(name string) bool {
	return nameShape.MatchString(name) && utf8.RuneCountInString(name) <= 128
}

// decodeSection fills the struct that settings points to. The caller handles the keys in others.
func (l *loader) decodeSection(n *node, section string, settings any, others ...string) {
	into := reflect.ValueOf(settings).Elem()
	isMapping := l.wantMapping(n, section)
	for _, e := range n.entries {
		// Extension keys give anchors somewhere to live.
		extension := section == "" && (strings.HasPrefix(e.key, "x-") || e.key == "$schema")
		if declarationOf(into.Type(), e.key) == nil && !slices.Contains(others, e.key) && !extension {
			l.reportUnknown(n, e, section, into.Type(), others)
		}
	}
	all := declarationsOf(into.Type())
	for i := range all {
		d, field := &all[i], into.Field(all[i].field)
		key, value := dotted(section, d.name), n.find(d.name)
		if d.Default != "" {
			if err := l.setScalar(field, d, d.Default); err != nil {
				panic(fmt.Sprintf("the default of %s: %v", key, err))
			}
		}
		switch {
		case value != nil:
			l.decodeValue(value, key, d, field)
		case d.Required && isMapping && !l.mistaken[key]:
			l.reportValue(n.place, section, "%q is required", d.name)
			l.markMistaken(key)
		case d.Required:
			l.markMistaken(key)
		case d.shape() == sectionShape:
			l.decodeValue(&node{place: n.place}, key, d, field)
		}
	}
}

func (l *loader) wantMapping(n *node, key string) bool {
	switch n.kind {
	case mapping, null:
		return true
	case refused:
		l.markMistaken(key)
	default:
		l.reportValue(n.place, key, "want keys and values, found %v", n.kind)
	}
	return false
}

func (l *loader) reportUnknown(parent *node, e entry, section string, t reflect.Type, others []string) {
	if l.hasTooManyMistakes() {
		return
	}
	valid := append(namesOf(t), others...)
	holdsSecret := slices.ContainsFunc(declarationsOf(t), func(d declaration) bool { return d.Secret })
	name, _, runsOn := strings.Cut(e.key, ":")
	nearest := suggest.Nearest(name, valid)
	switch {
	case runsOn && nearest == name:
		l.report(e.place, section, "put a space after the colon of %q", name)
	case holdsSecret && nearest == "" && e.value.kind == null: // the rest of {password: a,b}
		l.report(e.place, section, "a key has no value; put quotes around a value that holds a comma")
	default:
		l.report(e.place, section, "unknown key %q%s", shownKey(e.key), advice(name, valid))
	}
	if nearest != "" && parent.entry(nearest) == nil {
		l.markMistaken(dotted(section, nearest))
	}
}

func (l *loader) decodeValue(n *node, key string, d *declaration, field reflect.Value) {
	if n.kind == refused {
		l.markMistaken(key)
		return
	}
	switch d.shape() {
	case namedShape:
		l.wantMapping(n, key)
		for _, e := range n.entries {
			l.checkName(e, key)
		}
		field.Set(reflect.ValueOf(named{n.entries}))
	case sectionShape:
		l.decodeSection(n, key, field.Addr().Interface())
	case optionalShape:
		l.decodeOptionalSection(n, key, d, field)
	case listShape:
		l.decodeList(n, key, d, field)
	case mapShape:
		l.decodeMap(n, key, d, field)
	case singleShape:
		l.decodeScalar(n, key, d, field)
	}
}

func (l *loader) checkName(e entry, section string) {
	if !isName(e.key) {
		l.report(e.place, section, "%q is not a valid name: use up to 128 letters, digits, dots, hyphens and "+
			"underscores, and start with a letter or digit", e.key)
	}
}

func (l *loader) decodeOptionalSection(n *node, key string, d *declaration, field reflect.Value) {
	if d.toggle && n.kind == scalar {
		var on bool
		if l.decodeScalar(n, key, d, reflect.ValueOf(&on).Elem()); !on {
			return
		}
		n = &node{place: n.place, kind: mapping}
	}
	if n.kind == null {
		// Guessing would leave a connection unsecured, or secured against its owner's wish.
		l.reportValue(n.place, key, "is empty; fill it in or leave it out")
		return
	}
	field.Set(reflect.New(d.fieldType.Elem()))
	l.decodeSection(n, key, field.Interface())
}

func (l *loader) decodeList(n *node, key string, d *declaration, field reflect.Value) {
	items := n.items
	switch n.kind {
	case scalar:
		items = []*node{n}
	case mapping:
		l.reportValue(n.place, key, "want a list, found %v", n.kind)
	default:
	}
	var list []string
	for _, item := range items {
		text, ok := l.scalarText(item, key)
		if !ok {
			continue
		}
		parts := splitList(text, n.kind == scalar, d.commas)
		if placeholder := l.hidden[text]; placeholder != "" {
			for _, part := range parts {
				l.hide(part, placeholder)
			}
		}
		list = append(list, parts...)
	}
	switch {
	case len(list) > 0 || l.mistaken[key]:
	case d.Required:
		l.reportValue(n.place, key, "must not be empty")
	case d.nonEmpty:
		l.reportValue(n.place, key, "is empty; fill it in or leave it out")
	}
	field.Set(reflect.ValueOf(list))
}

// decodeMap fills a map[string]string.
func (l *loader) decodeMap(n *node, key string, d *declaration, field reflect.Value) {
	if !l.wantMapping(n, key) {
		return
	}
	values := make(map[string]string, len(n.entries))
	// Last to first, so that a value which a variable replaces is never expanded.
	for _, e := range slices.Backward(n.entries) {
		name := nameInMap(n, e)
		if _, replaced := values[name]; replaced {
			continue
		}
		if e.value.kind == null { // such as {name:value}, or the rest of {name: a,b}, and so not to be shown
			l.reportValue(e.place, key, `a name has no value; put a space after its colon, write "" for an empty value, `+
				"and put quotes around a value that holds a comma")
			continue
		}
		if text, ok := l.scalarText(e.value, dotted(key, shownKey(e.key))); ok {
			if values[name] = text; d.Secret {
				l.hide(text, "(hidden)")
			}
		}
	}
	if len(values) == 0 && d.Required && !l.mistaken[key] {
		l.reportValue(n.place, key, "must not be empty")
	}
	field.Set(reflect.ValueOf(values))
}

// splitList finds the items in one string, which is all that a variable can hold.
func splitList(text string, wholeList, commas bool) []string {
	var parts []string
	switch bracketed := wholeList && strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]"); {
	case bracketed && yaml.Unmarshal([]byte(text), &parts) == nil:
		return parts
	case commas:
		return strings.FieldsFunc(text, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
	}
	return []string{text}
}

func (l *loader) scalarText(n *node, key string) (string, bool) {
	switch n.kind {
	case scalar, null:
		return l.expand(n, key)
	case refused:
		l.markMistaken(key)
	default:
		l.reportValue(n.place, key,
			"want a single value, found %v; put single quotes around text that starts with { or [", n.kind)
	}
	return "", false
}

func (l *loader) decodeScalar(n *node, key string, d *declaration, field reflect.Value) {
	text, ok := l.scalarText(n, key)
	if !ok {
		return
	}
	shown := n.shown()
	if d.Secret {
		l.hide(text, "(hidden)")
		shown = "the value"
	}
	switch blank := strings.TrimSpace(text) == ""; {
	case blank && d.Required:
		l.reportValue(n.place, key, "must not be empty")
	case blank && d.nonEmpty:
		l.reportValue(n.place, key, "is empty; fill it in or leave it out")
	case !blank:
		if err := l.setScalar(field, d, text); err != nil {
			l.reportValue(n.place, key, "%s %v", shown, err)
		}
	}
}

// setScalar returns an error that continues a sentence about the value, and does not quote it.
func (l *loader) setScalar(field reflect.Value, d *declaration, text string) error {
	if len(d.OneOf) > 0 {
		i := slices.IndexFunc(d.OneOf, func(s string) bool { return strings.EqualFold(s, strings.TrimSpace(text)) })
		if i < 0 {
			return errors.New("is not a choice" + advice(text, d.OneOf))
		}
		text = d.OneOf[i]
	}
	var err error
	switch into := field.Addr().Interface().(type) {
	case encoding.TextUnmarshaler:
		err = into.UnmarshalText([]byte(text))
	case *time.Duration:
		*into, err = parseDuration(text)
	case *bool:
		*into, err = parseBool(text)
	case *int:
		*into, err = parseCount(text, d.max)
	default:
		if d.isPath {
			text = l.absolute(text)
		}
		field.SetString(text)
	}
	return err
}

var truthOf = map[string]bool{
	"true": true, "yes": true, "on": true, "1": true, "false": false, "no": false, "off": false, "0": false,
}

func parseBool(text string) (bool, error) {
	truth, known := truthOf[strings.ToLower(strings.TrimSpace(text))]
	if !known {
		return false, errors.New("is not true or false")
	}
	return truth, nil
}

// largestCount reads a max tag, which may be empty.
func largestCount(limit string) int {
	most, err := strconv.Atoi(limit)
	if err != nil {
		return 1<<31 - 1
	}
	return most
}

func parseCount(text, limit string) (int, error) {
	most := largestCount(limit)
	count, err := strconv.Atoi(strings.TrimSuffix(strings.TrimSpace(text), ".0"))
	if err != nil || count < 1 || count > most {
		return 0, fmt.Errorf("is not a whole number from 1 to %d", most)
	}
	return count, nil
}
