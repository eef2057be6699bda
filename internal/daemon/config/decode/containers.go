package decode

import (
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// setDefault gives a field the value of its default tag. Its error is like that of setScalar.
func (d *Decoder) setDefault(at Place, field reflect.Value, decl *declaration, text string) error {
	switch decl.shape() {
	case pointerShape:
		field.Set(reflect.New(decl.fieldType.Elem()))
		return d.setDefault(at, field.Elem(), decl.element(), text)
	case listShape:
		parts := splitList(text, true, decl.commas)
		field.Set(reflect.MakeSlice(decl.fieldType, len(parts), len(parts)))
		for i, part := range parts {
			if err := d.setDefault(at, field.Index(i), decl.element(), part); err != nil {
				return err
			}
		}
		return nil
	default:
		return d.setScalar(at, field, decl, text)
	}
}

// decodePointer leaves the pointer as it is if the value is blank, since that counts as not given.
func (d *Decoder) decodePointer(n *Node, key string, decl *declaration, field reflect.Value) {
	value := reflect.New(decl.fieldType.Elem())
	if d.decodeScalar(n, key, decl.element(), value.Elem()) {
		field.Set(value)
	}
}

func (d *Decoder) decodeList(n *Node, key string, decl *declaration, field reflect.Value) {
	element, items := decl.element(), n.Items
	switch n.Kind {
	case Scalar:
		items = []*Node{n}
	case Mapping:
		d.ReportValue(n.Place, key, "want a list, found %v", n.Kind)
	default:
	}
	list := reflect.Zero(decl.fieldType)
	appendZero := func() reflect.Value {
		list = reflect.Append(list, reflect.Zero(element.fieldType))
		return list.Index(list.Len() - 1)
	}
	for i, item := range items {
		if !element.isSingle() {
			d.decodeValue(item, Dotted(key, strconv.Itoa(i)), element, appendZero())
			continue
		}
		text, ok := d.ScalarText(item, key)
		if !ok {
			continue
		}
		for _, part := range splitList(text, n.Kind == Scalar, decl.commas) {
			if placeholder := d.hidden[text]; placeholder != "" {
				d.Hide(part, placeholder)
			}
			d.setItem(item, key, element, appendZero(), part)
		}
	}
	switch {
	case list.Len() > 0 || d.mistaken[key]:
	case decl.Required:
		d.ReportValue(n.Place, key, "must not be empty")
	case decl.nonEmpty:
		d.ReportValue(n.Place, key, "is empty; fill it in or leave it out")
	}
	field.Set(list)
}

func (d *Decoder) decodeMap(n *Node, key string, decl *declaration, field reflect.Value) {
	if !d.WantMapping(n, key) {
		return
	}
	element, values := decl.element(), reflect.MakeMap(decl.fieldType)
	// Last to first, so that a value which a variable replaces is never expanded.
	for _, e := range slices.Backward(n.Entries) {
		name := reflect.ValueOf(nameInMap(n, e)).Convert(decl.fieldType.Key())
		if values.MapIndex(name).IsValid() {
			continue
		}
		if e.Value.Kind == Null { // such as {name:value}, or the rest of {name: a,b}, and so not to be shown
			d.ReportValue(e.Place, key, `a name has no value; put a space after its colon, write "" for an empty value, `+
				"and put quotes around a value that holds a comma")
			continue
		}
		itemKey, value := Dotted(key, shownKey(e.Key)), reflect.New(element.fieldType).Elem()
		if element.isSingle() {
			text, ok := d.ScalarText(e.Value, itemKey)
			if !ok {
				continue
			}
			d.setItem(e.Value, itemKey, element, value, text)
		} else {
			d.decodeValue(e.Value, itemKey, element, value)
		}
		values.SetMapIndex(name, value)
	}
	if values.Len() == 0 && decl.Required && !d.mistaken[key] {
		d.ReportValue(n.Place, key, "must not be empty")
	}
	field.Set(values)
}

// isSingle reports whether a value is written as a single one, whether or not it is kept behind a pointer.
func (decl *declaration) isSingle() bool {
	shape := decl.shape()
	return shape == singleShape || shape == pointerShape
}

// setItem sets one single value of a list or a map. Unlike a key's value, it counts even if it is blank.
func (d *Decoder) setItem(n *Node, key string, decl *declaration, item reflect.Value, text string) {
	if decl.shape() == pointerShape {
		item.Set(reflect.New(decl.fieldType.Elem()))
		decl, item = decl.element(), item.Elem()
	}
	d.setOrReport(n, key, decl, item, text)
}

// splitList finds the items in one string, which is all that a variable can hold.
func splitList(text string, wholeList, commas bool) []string {
	var parts []string
	switch bracketed := wholeList && strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]"); {
	case bracketed && yaml.Unmarshal([]byte(text), &parts) == nil:
		return parts
	case commas:
		return listItem.FindAllString(text, -1)
	}
	return []string{text}
}

// listItem ends at a comma or a space, but not at the comma of a regular expression's {1,3}.
var listItem = regexp.MustCompile(`(?:\{\d*,\d*\}|[^,\s\v\x{85}\p{Z}])+`)
