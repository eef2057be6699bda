package schedule

import (
	"strings"
	"testing"
	"time"
)

func TestCronCountsDaysWithinTheMonth(t *testing.T) {
	for expression, want := range map[string]string{
		"0 0 L * *":         "01-31 02-29 03-31",
		"0 0 l-2 * *":       "01-29 02-27 03-29",
		"0 0 15,L * *":      "01-15 01-31 02-15",
		"0 0 LW 1,4,9 *":    "01-31 04-28 09-29",
		"0 0 15W * ?":       "01-14 02-15 03-15",
		"0 0 1W 4,7,10 *":   "04-03 07-03 10-02",
		"0 0 * * 1#1":       "01-03 02-07 03-06",
		"0 0 0 ? * TUE#5":   "02-29 05-30 08-29",
		"0 0 * * 5L":        "01-28 02-25 03-31",
		"0 0 * * fril,7#L":  "01-28 01-30 02-25",
		"0 0 * JUL WED":     "07-05 07-12 07-19",
		"0 0 L * MON#2":     "01-10 01-31 02-14",
		"0 0 0 1 */3 ?":     "04-01 07-01 10-01",
		"0 0 * * SUN#1,SAT": "01-02 01-08 01-15",
	} {
		ticks, err := newCalendar(expression, time.UTC)
		if err != nil {
			t.Errorf("%s: %v", expression, err)
			continue
		}
		var got []string
		for at := time.Date(2028, 1, 1, 1, 0, 0, 0, time.UTC); len(got) < 3; {
			at = ticks.Next(at)
			got = append(got, at.Format("01-02"))
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s ticks on %s, want %s", expression, got, want)
		}
	}
}

func TestCronMistakesSayWhatToWrite(t *testing.T) {
	for expression, want := range map[string]string{
		"0 12 * * ? *":         `write "0 12 * * ?"`,
		"0 12 ? * 2 *":         "end in a year",
		"0 12 1 1 * 2030":      "end in a year",
		"0 0 12 * * ? *":       `write "0 0 12 * * ?"`,
		"H * * * *":            `the minute is "H"`,
		"0 0 * * L":            `the day of the week is "L"`,
		"0 0 * * 1#6":          "MON#1",
		"0 0 W * *":            "15W",
		"0 0 * JANUARY *":      "JAN to DEC",
		"*/90 * * * *":         "shorter than its range",
		"* * * *":              "found 4",
		"0 0 * * * /bin/x --y": "found 7",
		"@reboot":              "@daily",
	} {
		if _, err := New(Config{Cron: expression}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", expression, err, want)
		}
	}
}
