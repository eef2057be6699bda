package decode

import (
	"errors"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// quantity matches a number and its unit at the start of a text.
var quantity = regexp.MustCompile(`^(\d+(?:\.\d+)?|\.\d+)[\s\p{Zs}]*(\pL*)[\s\p{Zs}]*`)

const day = 24 * time.Hour

var durationUnits = map[string]time.Duration{
	"ns": time.Nanosecond, "us": time.Microsecond, "µs": time.Microsecond, "μs": time.Microsecond,
	"ms": time.Millisecond, "msec": time.Millisecond, "millisecond": time.Millisecond,
	"s": time.Second, "sec": time.Second, "second": time.Second,
	"m": time.Minute, "min": time.Minute, "minute": time.Minute,
	"h": time.Hour, "hr": time.Hour, "hour": time.Hour,
	"d": day, "day": day, "w": 7 * day, "week": 7 * day,
}

// ParseDuration reads a positive duration such as 1d, 90 s, 1h30m or 2 weeks.
func ParseDuration(text string) (time.Duration, error) {
	errForm := errors.New("is not a duration, such as 500ms, 30s, 5m, 12h or 7d")
	var total float64
	for text = strings.TrimSpace(text); text != ""; {
		parts := quantity.FindStringSubmatch(text)
		if parts == nil {
			return 0, errForm
		}
		text = text[len(parts[0]):]
		name := strings.ToLower(parts[2])
		if len(name) > 2 && name != "µs" && name != "μs" {
			name = strings.TrimSuffix(name, "s")
		}
		switch {
		case name == "" && text == "":
			return 0, errors.New("needs a unit: ms, s, m, h or d")
		case parts[2] == "M":
			return 0, errors.New("could be minutes or months; use m for minutes, or d for days")
		case durationUnits[name] == 0:
			return 0, errForm
		}
		amount, _ := strconv.ParseFloat(parts[1], 64) // out of range gives an infinity
		total += math.Round(amount * float64(durationUnits[name]))
	}
	switch {
	case total < 1:
		return 0, errors.New("must be longer than zero")
	case total > float64(100*365*day):
		return 0, errors.New("is longer than 100 years")
	}
	return time.Duration(total), nil
}

// Size is a number of bytes.
type Size int

const maxSize = 1 << 30

var sizeUnits = map[string]float64{
	"": 1, "byte": 1, "bytes": 1, "k": 1e3, "m": 1e6, "g": 1e9, "ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30,
}

// UnmarshalText reads a size such as 16MiB.
func (s *Size) UnmarshalText(text []byte) error {
	bytes, err := ParseSize(string(text))
	switch {
	case err != nil:
		return err
	case bytes < 1 || bytes > maxSize || bytes != math.Round(bytes):
		return errors.New("is not a whole number of bytes from 1 to 1GiB")
	}
	*s = Size(bytes)
	return nil
}

// ParseSize reads a size of any magnitude. It is a whole number unless it was written as a fraction of a byte.
func ParseSize(text string) (bytes float64, _ error) {
	trimmed := strings.TrimSpace(text)
	parts := quantity.FindStringSubmatch(trimmed)
	if parts == nil || parts[0] != trimmed {
		parts = []string{"", "", "no unit"}
	}
	unit := sizeUnits[strings.TrimSuffix(strings.ToLower(parts[2]), "b")]
	if unit == 0 {
		return 0, errors.New("is not a size, such as 512KiB, 1MB or 16MiB")
	}
	amount, _ := strconv.ParseFloat(parts[1], 64) // out of range gives an infinity
	if unit == 1 {
		return amount, nil
	}
	return math.Round(amount * unit), nil
}

// SchemaForms implements [SchemaDescriber].
func (*Size) SchemaForms() []*Schema { return []*Schema{Ref("size")} }

// Rate is a number of times each second.
type Rate float64

// SchemaForms implements [SchemaDescriber].
func (*Rate) SchemaForms() []*Schema { return []*Schema{Ref("rate")} }

// UnmarshalText reads a rate such as 10/s or 3/10m.
func (r *Rate) UnmarshalText(text []byte) error {
	count, per, _ := strings.Cut(string(text), "/")
	per = strings.TrimSpace(per)
	if !quantity.MatchString(per) {
		per = "1" + per
	}
	amount, countErr := strconv.ParseFloat(strings.TrimSpace(count), 64)
	period, periodErr := ParseDuration(per)
	if countErr != nil || periodErr != nil || !(amount > 0) || math.IsInf(amount, 0) {
		return errors.New("is not a rate, such as 10/s, 500/h or 3/10m")
	}
	*r = Rate(amount / period.Seconds())
	return nil
}
