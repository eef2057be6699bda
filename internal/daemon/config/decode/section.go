package decode

import (
	"cmp"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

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
		decl, field := &all[i], into.FieldByIndex(all[i].field)
		key, value := Dotted(section, decl.name), n.Find(decl.name)
		if decl.Default != "" {
			if err := d.setDefault(n.Place, field, decl, decl.Default); err != nil {
				d.ReportValue(n.Place, key, "its default %v", err)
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
	case pointerShape:
		d.decodePointer(n, key, decl, field)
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
		d.decodeScalar(n, key, &declaration{Key: decl.Key, fieldType: reflect.TypeOf(on), nonEmpty: decl.nonEmpty},
			reflect.ValueOf(&on).Elem())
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
		d.Report(n.Place, key, "needs a %s: %s", noun, cmp.Or(alternatives(kinds), "this program was built with none"))
	}
}
