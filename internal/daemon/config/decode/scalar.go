package decode

import (
	"cmp"
	"encoding"
	"errors"
	"fmt"
	"math"
	"math/big"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/sink"
)

// A scalar is the syntax of a single value. The decoder, the schema and [CheckStruct] all go by it.
type scalar uint8

const (
	unsupportedScalar scalar = iota
	stringScalar
	textScalar // an encoding.TextUnmarshaler
	enumerationScalar
	boolScalar
	durationScalar
	integerScalar
	floatScalar
)

// enumerations names the values of the library's integer types, from 0. Those types cannot become TextUnmarshalers,
// because encoding/json would then refuse the numbers that it has always written for them.
var enumerations = map[reflect.Type][]string{
	reflect.TypeFor[producer.Policy](): {"failure_first", "reject_first"},
	reflect.TypeFor[sink.Policy]():     {"dead_letter", "skip", "retry"},
}

func (decl *declaration) scalar() scalar {
	switch t, zero := decl.fieldType, reflect.Zero(decl.fieldType); {
	case isText(t):
		return textScalar
	case enumerations[t] != nil:
		return enumerationScalar
	case t == reflect.TypeFor[time.Duration]():
		return durationScalar
	case t.Kind() == reflect.String:
		return stringScalar
	case t.Kind() == reflect.Bool:
		return boolScalar
	case zero.CanInt(), zero.CanUint() && t.Kind() != reflect.Uintptr:
		return integerScalar
	case zero.CanFloat():
		return floatScalar
	}
	return unsupportedScalar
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

// decodeScalar reports whether there was a value that is not blank.
func (d *Decoder) decodeScalar(n *Node, key string, decl *declaration, field reflect.Value) bool {
	text, ok := d.ScalarText(n, key)
	switch {
	case !ok:
	case strings.TrimSpace(text) != "":
		d.setOrReport(n, key, decl, field, text)
		return true
	case decl.Required:
		d.ReportValue(n.Place, key, "must not be empty")
	case decl.nonEmpty:
		d.ReportValue(n.Place, key, "is empty; fill it in or leave it out")
	}
	return false
}

// setOrReport sets a field from the text of n, and keeps a secret out of the mistake.
func (d *Decoder) setOrReport(n *Node, key string, decl *declaration, field reflect.Value, text string) {
	shown := n.Shown()
	if decl.Secret {
		d.Hide(text, "(hidden)")
		shown = "the value"
	}
	err := d.setScalar(n.Place, field, decl, text)
	if err == nil {
		return
	}
	reason := err.Error()
	if decl.Secret || strings.Contains(reason, text) { // The error of a user's UnmarshalText may quote the value.
		reason = d.Redact(reason)
	}
	d.ReportValue(n.Place, key, "%s %s", shown, reason)
}

// setScalar returns an error that continues a sentence about the value.
func (d *Decoder) setScalar(at Place, field reflect.Value, decl *declaration, text string) error {
	if len(decl.OneOf) > 0 {
		i := slices.IndexFunc(decl.OneOf, func(s string) bool { return strings.EqualFold(s, strings.TrimSpace(text)) })
		if i < 0 {
			return errors.New("is not a choice" + Advice(text, decl.OneOf))
		}
		text = decl.OneOf[i]
	}
	if decl.isPath {
		text = d.Absolute(at, text)
	}
	switch decl.scalar() {
	case stringScalar:
		field.SetString(text)
		return nil
	case textScalar:
		into := field.Addr().Interface().(encoding.TextUnmarshaler)
		return contain.Call(func() error { return into.UnmarshalText([]byte(text)) })
	case enumerationScalar:
		value := slices.Index(enumerations[decl.fieldType], text)
		if value < 0 {
			return errors.New("is not a choice" + Advice(text, enumerations[decl.fieldType]))
		}
		field.SetInt(int64(value))
		return nil
	case boolScalar:
		truth, err := parseBool(text)
		field.SetBool(truth)
		return err
	case durationScalar:
		duration, err := ParseDuration(text)
		field.SetInt(int64(duration))
		return err
	case integerScalar:
		return decl.setInteger(field, text)
	case floatScalar:
		return decl.setFloat(field, text)
	default:
		return fmt.Errorf("cannot be read into a %v", decl.fieldType)
	}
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

// typeRange returns the least and the greatest value of an integer type.
func typeRange(t reflect.Type) (least, most *big.Int) {
	if reflect.Zero(t).CanUint() {
		return new(big.Int), new(big.Int).SetUint64(math.MaxUint64 >> (64 - t.Bits()))
	}
	return big.NewInt(math.MinInt64 >> (64 - t.Bits())), big.NewInt(math.MaxInt64 >> (64 - t.Bits()))
}

// integerRange returns the least and the greatest value that a key allows. A plain int is a count, which starts at 1
// because the library takes 0 to mean the default.
func (decl *declaration) integerRange() (least, most *big.Int) {
	least, most = typeRange(decl.fieldType)
	if decl.fieldType == reflect.TypeFor[int]() {
		least, most = big.NewInt(1), big.NewInt(math.MaxInt32)
	}
	return cmp.Or(parseInteger(decl.min), least), cmp.Or(parseInteger(decl.max), most)
}

// parseInteger returns nil if text is not a whole number.
func parseInteger(text string) *big.Int {
	const longest = 100 // parsing takes time that is quadratic in the length
	text = strings.TrimSuffix(strings.TrimSpace(text), ".0")
	if len(text) > longest {
		return nil
	}
	number, _ := new(big.Int).SetString(text, 10)
	return number
}

func (decl *declaration) setInteger(field reflect.Value, text string) error {
	number := parseInteger(text)
	switch least, most := decl.integerRange(); {
	case number == nil || number.Cmp(least) < 0 || number.Cmp(most) > 0:
		return fmt.Errorf("is not a whole number from %v to %v", least, most)
	case field.CanInt():
		field.SetInt(number.Int64())
	default:
		field.SetUint(number.Uint64())
	}
	return nil
}

// parseFloat reports false unless text is a finite number that the key's type can hold.
func (decl *declaration) parseFloat(text string) (float64, bool) {
	number, err := strconv.ParseFloat(strings.TrimSpace(text), decl.fieldType.Bits())
	return number, err == nil && !math.IsNaN(number) && !math.IsInf(number, 0)
}

func (decl *declaration) setFloat(field reflect.Value, text string) error {
	number, ok := decl.parseFloat(text)
	if !ok {
		return errors.New("is not a number")
	}
	if least, limited := decl.parseFloat(decl.min); limited && number < least {
		return errors.New("is less than " + decl.min)
	}
	if most, limited := decl.parseFloat(decl.max); limited && number > most {
		return errors.New("is more than " + decl.max)
	}
	field.SetFloat(number)
	return nil
}

// ParseCount reads a whole number from 1 to most.
func ParseCount(text string, most int) (int, error) {
	count, err := strconv.Atoi(strings.TrimSuffix(strings.TrimSpace(text), ".0"))
	if err != nil || count < 1 || count > most {
		return 0, fmt.Errorf("is not a whole number from 1 to %d", most)
	}
	return count, nil
}
