package schedule

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	cron "github.com/netresearch/go-cron"
)

var cronParser = cron.MustNewParser(cron.SecondOptional | cron.Minute | cron.Hour | cron.Dom | cron.Month | cron.Dow |
	cron.Descriptor | cron.DowOrDom | cron.Extended).WithMaxSearchYears(cronSearchYears)

// cronSearchYears covers the rarest day, a fifth weekday in February, which can be 40 years away.
const cronSearchYears = 41

// cronFields describes the six fields, in their order.
var cronFields = []struct{ name, values string }{
	{"second", "0 to 59"},
	{"minute", "0 to 59"},
	{"hour", "0 to 23"},
	{"day of the month", "1 to 31, L for the last day, L-2, LW for the last weekday, or 15W for the nearest weekday"},
	{"month", "1 to 12, or JAN to DEC"},
	{"day of the week", "0 to 7 with Sunday at both ends, SUN to SAT, MON#1 for the first, or FRIL for the last"},
}

var (
	// lastWeekday matches Quartz's 5L, which the library spells 5#L.
	lastWeekday = regexp.MustCompile(`(?i)\b(\d|[a-z]{3})L\b`)
	year        = regexp.MustCompile(`^\d{4}`)
)

// parseCron words its own errors, since the library's name its options and Go's functions.
func parseCron(expression string) (cron.Schedule, error) {
	if strings.HasPrefix(expression, "@every") || strings.Contains(expression, "TZ=") {
		return nil, errors.New("an interval or a time zone is a setting of its own")
	}
	if strings.HasPrefix(expression, "@") {
		schedule, err := cronParser.Parse(expression)
		if err != nil {
			return nil, fmt.Errorf("%q is none of @hourly, @daily, @weekly, @monthly and @yearly", expression)
		}
		return schedule, nil
	}

	written := strings.Fields(expression)
	if endsInYear(written) {
		return nil, fmt.Errorf("%q seems to end in a year, which is not a field here, and six fields start with seconds; "+
			"write %q, with days of the week by name, since 1 is Monday here and Sunday where there is a year",
			expression, strings.Join(written[:len(written)-1], " "))
	}
	if len(written) == len(cronFields)-1 {
		written = slices.Insert(written, 0, "0")
	}
	if len(written) != len(cronFields) {
		return nil, fmt.Errorf("want five fields from minute to day of the week, or six with seconds first; found %d",
			len(written))
	}
	fields := slices.Clone(written)
	fields[len(fields)-1] = lastWeekday.ReplaceAllString(fields[len(fields)-1], "${1}#L")
	for i, field := range cronFields {
		alone := slices.Repeat([]string{"*"}, len(fields))
		alone[i] = fields[i]
		if _, err := cronParser.Parse(strings.Join(alone, " ")); err != nil {
			return nil, fmt.Errorf("the %s is %q; want %s; or *, a list, a range, or a step that is shorter than its range",
				field.name, written[i], field.values)
		}
	}
	return cronParser.Parse(strings.Join(fields, " "))
}

// endsInYear recognises Quartz's seven fields, and EventBridge's six. Those have a ? for one of their two days, which
// would be the hour or the month if they started with seconds.
func endsInYear(fields []string) bool {
	switch len(fields) {
	case len(cronFields):
		return fields[2] == "?" || fields[4] == "?" || year.MatchString(fields[5])
	case len(cronFields) + 1:
		return fields[6] == "*" || year.MatchString(fields[6])
	}
	return false
}
