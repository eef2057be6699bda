package decode

import (
	"encoding"
	"errors"
	"fmt"
	"math"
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

// Named is a section whose keys are names of the user's choosing. The decoder checks the names, and leaves the values
// to the caller.
type Named struct{ Entries []Entry }

var (
	namedType = reflect.TypeFor[Named]()
	nameShape = regexp.MustCompile(`^[\pL\pN][\pL\pM\pN_.-]*$`)
)

// IsName reports whether a key of a [Named] section is valid.
func IsName(name string) bool {
	// The length is not in the pattern, which with a bound would take tens of milliseconds to compile.
	return nameShape.MatchString(name) && utf8.RuneCountInString(name) <= 128
}

// Section fills the struct that settings points to. section is its dotted key, or empty at the top of a file. The
// caller decodes the keys in others, and any further key is a mistake.
func (d *Decoder) Section(n *Node, section string, settings any, others ...string) {
	into := reflect.ValueOf(settings).Elem()
	isMapping := d.WantMapping(n, section)
	for _, e := range n.Entries {
		// Extension keys give anchors somewhere to live.
		extension := section == "" && (strings.HasPrefix(e.Key, "x-") || e.Key == "$schema")
		if declarationOf(into.Type(), e.Key) == nil && !slices.Contains(others, e.Key) && !extension {
			d.reportUnknown(n, e, section, into.Type(), others)
		}
	}
	all := declarationsOf(into.Type())
	for i := range all {
		decl, field := &all[i], into.Field(all[i].field)
		key, value := Dotted(section, decl.name), n.Find(decl.name)
		if decl.Default != "" {
			if err := d.setScalar(n.Place, field, decl, decl.Default); err != nil {
				panic(fmt.Sprintf("the default of %s: %v", key, err))
			}
		}
		switch {
		case value != nil:
			d.decodeValue(value, key, decl, field)
		case decl.Required && isMapping && !d.mistaken[key]:
			d.ReportValue(n.Place, section, "%q is required", decl.name)
			d.MarkMistaken(key)
		case decl.Required:
			d.MarkMistaken(key)
		case decl.shape() == sectionShape:
			d.decodeValue(&Node{Place: n.Place}, key, decl, field)
		}
	}
}

// WantMapping reports whether a node is a mapping or is empty. If it is neither, that is a mistake.
func (d *Decoder) WantMapping(n *Node, key string) bool {
	switch n.Kind {
	case Mapping, Null:
		return true
	case Refused:
		d.MarkMistaken(key)
	default:
		d.ReportValue(n.Place, key, "want keys and values, found %v", n.Kind)
	}
	return false
}

func (d *Decoder) reportUnknown(parent *Node, e Entry, section string, t reflect.Type, others []string) {
	if d.HasTooManyMistakes() {
		return
	}
	valid := append(namesOf(t), others...)
	holdsSecret := slices.ContainsFunc(declarationsOf(t), func(decl declaration) bool { return decl.Secret })
	name, _, runsOn := strings.Cut(e.Key, ":")
	nearest := suggest.Nearest(name, valid)
	switch {
	case runsOn && nearest == name:
		d.Report(e.Place, section, "put a space after the colon of %q", name)
	case holdsSecret && nearest == "" && e.Value.Kind == Null: // the rest of {password: a,b}
		d.Report(e.Place, section, "a key has no value; put quotes around a value that holds a comma")
	default:
		d.Report(e.Place, section, "unknown key %q%s", shownKey(e.Key), Advice(name, valid))
	}
	if nearest != "" && parent.entry(nearest) == nil {
		d.MarkMistaken(Dotted(section, nearest))
	}
}

func (d *Decoder) decodeValue(n *Node, key string, decl *declaration, field reflect.Value) {
	if n.Kind == Refused {
		d.MarkMistaken(key)
		return
	}
	switch decl.shape() {
	case namedShape:
		d.WantMapping(n, key)
		for _, e := range n.Entries {
			d.CheckName(e, key)
		}
		field.Set(reflect.ValueOf(Named{n.Entries}))
	case sectionShape:
		d.Section(n, key, field.Addr().Interface())
	case optionalShape:
		d.decodeOptionalSection(n, key, decl, field)
	case listShape:
		d.decodeList(n, key, decl, field)
	case mapShape:
		d.decodeMap(n, key, decl, field)
	case singleShape:
		d.decodeScalar(n, key, decl, field)
	}
}

// CheckName reports a key that [IsName] refuses.
func (d *Decoder) CheckName(e Entry, section string) {
	if !IsName(e.Key) {
		d.Report(e.Place, section, "%q is not a valid name: use up to 128 letters, digits, dots, hyphens and "+
			"underscores, and start with a letter or digit", e.Key)
	}
}

func (d *Decoder) decodeOptionalSection(n *Node, key string, decl *declaration, field reflect.Value) {
	if decl.toggle && n.Kind == Scalar {
		var on bool
		d.decodeScalar(n, key, decl, reflect.ValueOf(&on).Elem())
		if !on {
			return
		}
		n = &Node{Place: n.Place, Kind: Mapping}
	}
	settings := reflect.New(decl.fieldType.Elem())
	if d.OptionalSection(n, key, settings.Interface()) {
		field.Set(settings)
	}
}

// OptionalSection is [Decoder.Section] for a section whose mere presence means something, such as tls. It reports
// whether the section counts as given. An empty one is a mistake, because either guess could go against its owner's
// wish.
func (d *Decoder) OptionalSection(n *Node, key string, settings any) bool {
	switch n.Kind {
	case Refused:
		d.MarkMistaken(key)
		return false
	case Null:
		d.ReportValue(n.Place, key, "is empty; fill it in or leave it out")
		return false
	default:
		d.Section(n, key, settings)
		return true
	}
}

// ChooseKind checks that a section has exactly one of the keys in kinds. It calls build for each that it has, with the
// index in kinds, the value and the dotted key. noun says what a kind is, for the mistakes.
func (d *Decoder) ChooseKind(n *Node, key string, kinds []string, noun string, build func(int, *Node, string)) {
	chosen := ""
	for _, e := range n.Entries {
		i := slices.Index(kinds, e.Key)
		if i < 0 {
			continue
		}
		if chosen != "" {
			d.Report(e.Place, key, "has both %s and %s; give one %s", chosen, e.Key, noun)
		}
		chosen = e.Key
		build(i, e.Value, Dotted(key, e.Key))
	}
	misspelt := slices.ContainsFunc(kinds, func(kind string) bool { return d.mistaken[Dotted(key, kind)] })
	if chosen == "" && !misspelt && (n.Kind == Mapping || n.Kind == Null) {
		d.Report(n.Place, key, "needs a %s: %s", noun, alternatives(kinds))
	}
}

func (d *Decoder) decodeList(n *Node, key string, decl *declaration, field reflect.Value) {
	items := n.Items
	switch n.Kind {
	case Scalar:
		items = []*Node{n}
	case Mapping:
		d.ReportValue(n.Place, key, "want a list, found %v", n.Kind)
	default:
	}
	var list []string
	for _, item := range items {
		text, ok := d.ScalarText(item, key)
		if !ok {
			continue
		}
		parts := splitList(text, n.Kind == Scalar, decl.commas)
		if placeholder := d.hidden[text]; placeholder != "" {
			for _, part := range parts {
				d.Hide(part, placeholder)
			}
		}
		list = append(list, parts...)
	}
	switch {
	case len(list) > 0 || d.mistaken[key]:
	case decl.Required:
		d.ReportValue(n.Place, key, "must not be empty")
	case decl.nonEmpty:
		d.ReportValue(n.Place, key, "is empty; fill it in or leave it out")
	}
	field.Set(reflect.ValueOf(list))
}

// decodeMap fills a map[string]string.
func (d *Decoder) decodeMap(n *Node, key string, decl *declaration, field reflect.Value) {
	if !d.WantMapping(n, key) {
		return
	}
	values := make(map[string]string, len(n.Entries))
	// Last to first, so that a value which a variable replaces is never expanded.
	for _, e := range slices.Backward(n.Entries) {
		name := nameInMap(n, e)
		if _, replaced := values[name]; replaced {
			continue
		}
		if e.Value.Kind == Null { // such as {name:value}, or the rest of {name: a,b}, and so not to be shown
			d.ReportValue(e.Place, key, `a name has no value; put a space after its colon, write "" for an empty value, `+
				"and put quotes around a value that holds a comma")
			continue
		}
		if text, ok := d.ScalarText(e.Value, Dotted(key, shownKey(e.Key))); ok {
			values[name] = text
			if decl.Secret {
				d.Hide(text, "(hidden)")
			}
		}
	}
	if len(values) == 0 && decl.Required && !d.mistaken[key] {
		d.ReportValue(n.Place, key, "must not be empty")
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

// ScalarText returns a single value with its variables expanded. It reports false after a mistake.
func (d *Decoder) ScalarText(n *Node, key string) (string, bool) {
	switch n.Kind {
	case Scalar, Null:
		return d.expand(n, key)
	case Refused:
		d.MarkMistaken(key)
	default:
		d.ReportValue(n.Place, key,
			"want a single value, found %v; put single quotes around text that starts with { or [", n.Kind)
	}
	return "", false
}

func (d *Decoder) decodeScalar(n *Node, key string, decl *declaration, field reflect.Value) {
	text, ok := d.ScalarText(n, key)
	if !ok {
		return
	}
	shown := n.Shown()
	if decl.Secret {
		d.Hide(text, "(hidden)")
		shown = "the value"
	}
	switch blank := strings.TrimSpace(text) == ""; {
	case blank && decl.Required:
		d.ReportValue(n.Place, key, "must not be empty")
	case blank && decl.nonEmpty:
		d.ReportValue(n.Place, key, "is empty; fill it in or leave it out")
	case !blank:
		if err := d.setScalar(n.Place, field, decl, text); err != nil {
			d.ReportValue(n.Place, key, "%s %v", shown, err)
		}
	}
}

// setScalar returns an error that continues a sentence about the value, and does not quote it.
func (d *Decoder) setScalar(at Place, field reflect.Value, decl *declaration, text string) error {
	if len(decl.OneOf) > 0 {
		i := slices.IndexFunc(decl.OneOf, func(s string) bool { return strings.EqualFold(s, strings.TrimSpace(text)) })
		if i < 0 {
			return errors.New("is not a choice" + Advice(text, decl.OneOf))
		}
		text = decl.OneOf[i]
	}
	var err error
	switch into := field.Addr().Interface().(type) {
	case encoding.TextUnmarshaler:
		err = into.UnmarshalText([]byte(text))
	case *time.Duration:
		*into, err = ParseDuration(text)
	case *bool:
		*into, err = parseBool(text)
	case *int:
		*into, err = ParseCount(text, largestCount(decl.max))
	default:
		if decl.isPath {
			text = d.Absolute(at, text)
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
		return math.MaxInt32
	}
	return most
}

// ParseCount reads a whole number from 1 to most.
func ParseCount(text string, most int) (int, error) {
	count, err := strconv.Atoi(strings.TrimSuffix(strings.TrimSpace(text), ".0"))
	if err != nil || count < 1 || count > most {
		return 0, fmt.Errorf("is not a whole number from 1 to %d", most)
	}
	return count, nil
}
