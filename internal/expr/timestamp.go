package expr

import (
	"cmp"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
)

// The seconds since 1970 at which the year 1 begins, and the year 9999 ends. CEL has no timestamps outside them.
const firstSecond, lastSecond = -62135596800, 253402300799

// toTimestamp is the function timestamp. It gives a [types.Timestamp] or an error.
func toTimestamp(v ref.Val) ref.Val {
	switch v := v.(type) {
	case types.Timestamp:
		return v
	case types.String:
		if at, ok := parseTime(string(v)); ok {
			return types.Timestamp{Time: at}
		}
		if _, err := strconv.ParseFloat(string(v), 64); err == nil {
			return types.NewErr("timestamp: %q is a number in a string; for seconds since 1970, put double() around it", v)
		}
		return types.NewErr(`invalid timestamp %q; want a date and time such as "2026-01-02T03:04:05Z"`, v)
	}
	n, isNumber := numberOf(v)
	if !isNumber {
		return types.NoSuchOverloadErr()
	}
	if at, ok := timeOfSeconds(n.float()); ok {
		return types.Timestamp{Time: at}
	}
	return types.NewErr("timestamp overflow: %s seconds since 1970 is outside the years 1 to 9999; "+
		"divide milliseconds by 1000, and microseconds by 1000000", n.append(nil))
}

// timeOfSeconds takes the fraction from the shortest decimal form, since the double itself is up to 120 ns away from
// the millisecond that it was made from.
func timeOfSeconds(seconds float64) (time.Time, bool) {
	if math.IsNaN(seconds) || seconds < firstSecond || seconds >= lastSecond+1 {
		return time.Time{}, false
	}
	whole, nanoseconds := math.Trunc(seconds), 0
	if whole != seconds {
		_, digits, _ := strings.Cut(strconv.FormatFloat(seconds, 'f', -1, 64), ".")
		nanoseconds, _ = strconv.Atoi((digits + "00000000")[:9])
	}
	if seconds < 0 {
		nanoseconds = -nanoseconds
	}
	return time.Unix(int64(whole), int64(nanoseconds)).UTC(), true
}

// parseTime reads RFC 3339, its ISO 8601 and SQL relatives, and the dates of HTTP and mail.
func parseTime(text string) (time.Time, bool) {
	at, err := time.Parse(time.RFC3339, text)
	if err != nil {
		at, err = parseOtherTime(strings.TrimSpace(text))
	}
	return at, err == nil && at.Unix() >= firstSecond && at.Unix() <= lastSecond
}

// isoTime has groups for the year, month, day, hour, minute, second, fraction, and the offset's hours and minutes. The
// name that Go or Java writes after an offset says nothing more.
var isoTime = regexp.MustCompile(`(?i)^(\d{4})[-/]?(\d\d)[-/]?(\d\d)` +
	`(?:[T ](\d\d):?(\d\d)(?::?(\d\d)([.,]\d+)?)?` +
	` ?(?:Z|UTC|GMT|(?:UTC|GMT)?([+-]\d\d)(?::?(\d\d))?(?: [A-Z]{3,5}| [+-]\d+|\[[\w/+-]+\])?|Z\[[\w/]+\])?)?$`)

func parseOtherTime(text string) (time.Time, error) {
	part := isoTime.FindStringSubmatch(text)
	if part == nil || len(text) == len("20060102") { // eight digits may as well be seconds
		// Go would take the name of any other zone for UTC.
		text = strings.NewReplacer(" GMT", " +0000", " UTC", " +0000").Replace(text)
		return time.Parse("Mon, 2 Jan 2006 15:04:05 -0700", text)
	}
	or00 := func(digits string) string { return cmp.Or(digits, "00") }
	return time.Parse(time.RFC3339, part[1]+"-"+part[2]+"-"+part[3]+
		"T"+or00(part[4])+":"+or00(part[5])+":"+or00(part[6])+part[7]+cmp.Or(part[8], "+00")+":"+or00(part[9]))
}
