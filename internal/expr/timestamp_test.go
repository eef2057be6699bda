package expr_test

import (
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/expr"
)

func TestTimestampsAsProgramsWriteThem(t *testing.T) {
	const whole, fraction = `"2026-01-02T03:04:05Z"`, `"2026-01-02T03:04:05.123Z"`
	for field, want := range map[string]string{
		`1767323045`:                                whole,
		`1767323045.123`:                            fraction,
		`1.767323045123e9`:                          fraction,
		`-1.25`:                                     `"1969-12-31T23:59:58.75Z"`,
		`"2026-01-02 03:04:05"`:                     whole,
		`"2026-01-02T03:04:05.123"`:                 fraction,
		`"2026-01-02 03:04:05,123"`:                 fraction,
		`"2026-01-02t03:04:05z"`:                    whole,
		`"2026-01-02T03:04:05.123+0000"`:            fraction,
		`"2026-01-01T23:34:05-0330"`:                whole,
		`"2026-01-02 04:04:05.123+01"`:              fraction,
		`"2026-01-02 08:34:05 +05:30"`:              whole,
		`"2026-01-02 03:04:05 UTC"`:                 whole,
		`"2026-01-02 04:04:05 +0100 CET"`:           whole,
		`"2026-01-02T04:04:05+01:00[Europe/Paris]"`: whole,
		`"2026/01/02 03:04:05"`:                     whole,
		`"20260102T030405Z"`:                        whole,
		`"Fri, 02 Jan 2026 03:04:05 GMT"`:           whole,
		`"Fri, 2 Jan 2026 04:04:05 +0100"`:          whole,
		`"2026-01-02T03:04Z"`:                       `"2026-01-02T03:04:00Z"`,
		`"2026-01-02"`:                              `"2026-01-02T00:00:00Z"`,

		`1767323045123`:                   "divide milliseconds by 1000",
		`1e999`:                           "outside the years 1 to 9999",
		`"1767323045"`:                    "put double() around it",
		`"20260102"`:                      "put double() around it",
		`"2026-02-30 03:04:05"`:           "invalid timestamp",
		`"2026-01-02 03:04:05 CST"`:       "invalid timestamp",
		`"Fri, 02 Jan 2026 03:04:05 EST"`: "invalid timestamp",
		`"01/02/2026"`:                    "invalid timestamp",
		`"0000-01-01"`:                    "invalid timestamp",
		`true`:                            "timestamp does not apply to",
	} {
		if got := output(t, `timestamp(body.at)`, input(`{"at":`+field+`}`)); !strings.Contains(got, want) {
			t.Errorf("%s gives %s, want %s", field, got, want)
		}
	}
	in := input(`{"ms":1767323045123,"us":1767323045123000,"text":"1767323045.123"}`)
	for _, source := range []string{
		`timestamp(body.ms / 1000)`, `timestamp(body.ms / 1000.0)`, `timestamp(body.us / 1000000)`,
		`timestamp(double(body.text))`, `timestamp(1767323045.123)`, `timestamp(1767323045u) + duration("123ms")`,
	} {
		if got := output(t, source, in); got != fraction {
			t.Errorf("%s gives %s, want %s", source, got, fraction)
		}
	}
}

func TestThePartsOfATimeInAZone(t *testing.T) {
	const source = `[timestamp(body.at)].map(t, [t.getFullYear(body.zone), t.getDayOfYear(body.zone),
		t.getDayOfWeek(body.zone), t.getHours(body.zone), t.getMinutes(body.zone), t.getMilliseconds(body.zone)])[0]`
	for _, c := range []struct{ at, zone, want string }{
		{"2026-03-29T00:59:00.5Z", `"Europe/Berlin"`, "[2026,87,0,1,59,500]"},
		{"2026-03-29T01:00:00Z", `"Europe/Berlin"`, "[2026,87,0,3,0,0]"},
		{"2025-12-31T13:30:00-05:00", `"Asia/Kathmandu"`, "[2026,0,4,0,15,0]"},
		{"2026-01-01T03:00:00+01:00", `"America/St_Johns"`, "[2025,364,3,22,30,0]"},
		{"2026-01-01T02:00:00Z", `"-03:30"`, "[2025,364,3,22,30,0]"},
		{"2026-01-01T02:00:00Z", `"Europe/Lisbn"`, "unknown time zone"},
		{"2026-01-01T02:00:00Z", `7`, "does not apply to a timestamp and a number"},
	} {
		if got := output(t, source, input(`{"at":"`+c.at+`","zone":`+c.zone+`}`)); !strings.Contains(got, c.want) {
			t.Errorf("%s in %s gives %s, want %s", c.at, c.zone, got, c.want)
		}
	}
}

func TestAZoneIsReadOnce(t *testing.T) {
	allocations := func(zone string) float64 {
		condition, err := expr.CompileCondition(`time.getHours("`+zone+`") < 24`, nil)
		if err != nil {
			t.Fatal(err)
		}
		in := input(`{}`)
		return testing.AllocsPerRun(200, func() { _, _ = condition.Matches(in) })
	}
	const forPools = 3 // The race detector empties them at random.
	if named, utc := allocations("Europe/Berlin"), allocations("UTC"); named > utc+forPools {
		t.Errorf("an evaluation makes %v allocations in a named zone, and %v in UTC", named, utc)
	}
}
