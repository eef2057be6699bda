package decode

import (
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"
)

var (
	keyShape   = regexp.MustCompile(`^[\pL\pN_][\pL\pN_-]*$`)
	keyOptions = []string{"required", "nonempty", "path", "secret", "commas", "toggle"}
	quoted     = regexp.MustCompile(`"(?:[^"\\]|\\.)*"`)
	tagName    = regexp.MustCompile(`(?:^|\s)(key|default|oneof|min|max|doc)\s*:`)
)

// CheckKey returns an error if a name cannot be a key. A dot or a space in one would break the paths that name it.
func CheckKey(name string) error {
	if !keyShape.MatchString(name) {
		return fmt.Errorf("%q cannot be a key; use letters, digits, underscores and hyphens", name)
	}
	return nil
}

// CheckStruct returns an error for each field of a struct that cannot be decoded, or whose tags are wrong. A field that
// has one of the options in refused is wrong too, for the reason that is given with it.
func CheckStruct(settings reflect.Type, refused map[string]string) []error {
	c := checker{refused: refused}
	c.checkStruct(settings, "", map[string]string{})
	return c.errs
}

type checker struct {
	refused map[string]string
	within  []reflect.Type // the structs around the field that is being checked
	errs    []error
}

// checkStruct names each field after prefix. owners has the field of each key of the section so far.
func (c *checker) checkStruct(t reflect.Type, prefix string, owners map[string]string) {
	c.within = append(c.within, t)
	defer func() { c.within = c.within[:len(c.within)-1] }()
	for field := range t.Fields() {
		name := Dotted(prefix, field.Name)
		if isInlined(field) {
			c.checkStruct(field.Type, name, owners)
			continue
		}
		if err := c.checkField(t, field, name, owners); err != nil {
			c.errs = append(c.errs, fmt.Errorf("field %s: %w", name, err))
		}
	}
}

func (c *checker) checkField(t reflect.Type, field reflect.StructField, name string, owners map[string]string) error {
	tag, tagged := field.Tag.Lookup("key")
	// A value may hold the name of a tag, as in doc:"The default: none".
	for _, found := range tagName.FindAllStringSubmatch(quoted.ReplaceAllString(string(field.Tag), `""`), -1) {
		if _, readable := field.Tag.Lookup(found[1]); !readable && (tagged || found[1] == "key") {
			return fmt.Errorf(`its tag %s is not in the form %[1]s:"value"`, found[1])
		}
	}
	if !tagged {
		if inner := innermost(field.Type); field.Anonymous && inner.Kind() == reflect.Struct && hasKeys(inner) {
			return errors.New("the keys of an embedded pointer cannot be filled in; embed the struct itself")
		}
		return nil
	}
	if err := c.checkKeyTag(field, tag); err != nil {
		return err
	}
	key, _, _ := strings.Cut(tag, ",")
	if other, taken := owners[key]; taken {
		return fmt.Errorf("field %s has the key %q too", other, key)
	}
	owners[key] = name

	all := declarationsOf(t)
	decl := &all[slices.IndexFunc(all, func(decl declaration) bool { return slices.Equal(decl.field, field.Index) })]
	inner, err := decl.checkType()
	if err != nil {
		return err
	}
	if err := decl.checkTags(inner); err != nil {
		return err
	}
	switch {
	case inner.shape() != sectionShape:
	case slices.Contains(c.within, inner.fieldType):
		return fmt.Errorf("the type %v contains itself", inner.fieldType)
	case inner.fieldType.NumField() > 0 && !hasKeys(inner.fieldType):
		return fmt.Errorf("the struct %v has no key tags, and is not an encoding.TextUnmarshaler", inner.fieldType)
	default:
		c.checkStruct(inner.fieldType, name, map[string]string{})
	}
	return nil
}

func hasKeys(t reflect.Type) bool { return len(declarationsOf(t)) > 0 }

func (c *checker) checkKeyTag(field reflect.StructField, tag string) error {
	if !field.IsExported() {
		return errors.New("it is not exported, so it cannot be filled in")
	}
	words := strings.Split(tag, ",")
	for _, option := range words[1:] {
		if !slices.Contains(keyOptions, option) {
			return fmt.Errorf("unknown option %q%s", option, Advice(option, keyOptions))
		}
		if reason, refused := c.refused[option]; refused {
			return fmt.Errorf("it cannot have the option %s: %s", option, reason)
		}
	}
	return CheckKey(words[0])
}

// checkType returns the declaration of the single values or the sections that a field holds.
func (decl *declaration) checkType() (*declaration, error) {
	unsupported := func(advice string) (*declaration, error) {
		return nil, fmt.Errorf("the type %v is not supported; %s", decl.fieldType, advice)
	}
	last, inner := innermost(decl.fieldType), decl
	for ; inner.fieldType != last; inner = inner.element() {
		switch t := inner.fieldType; {
		case t.Kind() == reflect.Map && t.Key().Kind() != reflect.String:
			return unsupported("a map's keys must be strings")
		case t.Kind() == reflect.Slice && t.Elem() == reflect.TypeFor[byte]():
			return unsupported("use a string")
		case t.Kind() == reflect.Pointer && t.Elem() != last:
			return unsupported("a pointer must point to a single value or a struct")
		}
	}
	if last.Kind() != reflect.Struct && inner.scalar() == unsupportedScalar {
		return unsupported("use a string, bool, number, time.Duration, encoding.TextUnmarshaler or struct, " +
			"or a pointer, slice or map of those")
	}
	return inner, nil
}

// checkTags reports the first tag that does not suit the field. inner is from checkType.
func (decl *declaration) checkTags(inner *declaration) error {
	scalar, shape := inner.scalar(), decl.shape()
	isList := shape == listShape && decl.element().isSingle()
	for _, rule := range []struct {
		tag          string
		given, suits bool
		needs        string
	}{
		{"path", decl.isPath, scalar == stringScalar || scalar == textScalar, "text"},
		{"secret", decl.Secret, scalar != unsupportedScalar, "single values; put it on the fields of the struct"},
		{"commas", decl.commas, isList, "a slice of single values"},
		{"toggle", decl.toggle, shape == optionalShape, "a pointer to a struct"},
		{"oneof", len(decl.OneOf) > 0, scalar != unsupportedScalar, "single values"},
		{"min or max", decl.min+decl.max != "", scalar == integerScalar || scalar == floatScalar, "numbers"},
		{"default", decl.Default != "", decl.isSingle() || isList, "a single value, or a slice of them"},
	} {
		if rule.given && !rule.suits {
			return fmt.Errorf("%s does not apply to the type %v, only to %s", rule.tag, decl.fieldType, rule.needs)
		}
	}
	if err := inner.checkRange(); err != nil {
		return err
	}
	d := NewLiteral("")
	for _, choice := range decl.OneOf {
		if err := d.setScalar(Place{}, reflect.New(inner.fieldType).Elem(), inner, choice); err != nil {
			return fmt.Errorf("the choice %q %w", choice, err)
		}
	}
	if decl.Default == "" {
		return nil
	}
	if err := d.setDefault(Place{}, reflect.New(decl.fieldType).Elem(), decl, decl.Default); err != nil {
		return fmt.Errorf("the default %q %w", decl.Default, err)
	}
	return nil
}

// checkRange wants each limit to be a value of the type, in the form of JSON for the schema, and within the other
// limit.
func (decl *declaration) checkRange() error {
	for _, limit := range []string{decl.min, decl.max} {
		if limit == "" {
			continue
		}
		unlimited := declaration{fieldType: decl.fieldType}
		if decl.scalar() == integerScalar {
			least, most := typeRange(decl.fieldType)
			unlimited.min, unlimited.max = least.String(), most.String()
		}
		d, value := NewLiteral(""), reflect.New(decl.fieldType).Elem()
		if d.setScalar(Place{}, value, &unlimited, limit) != nil || !json.Valid([]byte(limit)) {
			return fmt.Errorf("the limit %q is not a value of the type %v", limit, decl.fieldType)
		}
		limited := declaration{fieldType: decl.fieldType, min: decl.min, max: decl.max}
		if err := d.setScalar(Place{}, value, &limited, limit); err != nil {
			return fmt.Errorf("min and max allow no value: %s %w", limit, err)
		}
	}
	return nil
}
