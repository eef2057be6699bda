package httpconn

import (
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// number matches what begins a count of seconds or milliseconds. A proxy may have joined two values with a comma.
var number = regexp.MustCompile(`^\+?((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(ms|s|secs?|seconds?)?\s*(?:$|[,;])`)

// retryAfter returns the longest wait that a reply asks for. Servers stray from the RFC in many ways, and a wait that
// is not understood would have them called again at once.
func retryAfter(header http.Header) (wait time.Duration) {
	// A date is measured by the server's own clock, if the reply gives that.
	now, err := http.ParseTime(header.Get("Date"))
	if err != nil {
		now = time.Now()
	}
	for name, unit := range map[string]time.Duration{
		"Retry-After": time.Second, "Retry-After-Ms": time.Millisecond, "X-Ms-Retry-After-Ms": time.Millisecond,
	} {
		for _, value := range header.Values(name) {
			wait = max(wait, parseWait(strings.Trim(value, ` "`), unit, now))
		}
	}
	return wait
}

func parseWait(value string, unit time.Duration, now time.Time) time.Duration {
	found := number.FindStringSubmatch(value)
	if found == nil {
		return untilDate(value, now)
	}
	if found[2] == "ms" {
		unit = time.Millisecond
	}
	count, _ := strconv.ParseFloat(found[1], 64) // Too great a number gives infinity.
	const day, longest = 24 * 60 * 60, 1 << 31
	// A count of seconds that is within a day of the Unix time is a time.
	if ahead := count - float64(now.Unix()); unit == time.Second && ahead > -day && ahead < day {
		count = ahead
	}
	return time.Duration(min(count, longest) * float64(unit))
}

func untilDate(value string, now time.Time) time.Duration {
	for _, layout := range []string{
		"Mon, 2 Jan 2006 15:04:05 GMT", "Mon, 2 Jan 2006 15:04:05 UTC", "Mon, 2 Jan 2006 15:04:05 -0700",
		time.RFC850, time.ANSIC, time.RFC3339,
	} {
		if until, err := time.Parse(layout, value); err == nil {
			return until.Sub(now)
		}
	}
	return 0
}
