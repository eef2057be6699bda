package schedule

import (
	"fmt"
	"slices"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/triggerd/triggerd/internal/testing/triggertest"
)

func event(firedAt, scheduledAt string, missed int, more string) string {
	return fmt.Sprintf(`%s t {"scheduled_at":"2000-01-01T%s:00.000Z","missed":%d%s}`, firedAt, scheduledAt, missed, more)
}

func TestMissedTicksCollapseOrAreCaughtUp(t *testing.T) {
	for _, config := range []Config{{Every: time.Hour}, {Cron: "@hourly"}, {Every: time.Hour, CatchUp: true}} {
		triggertest.Run(t, func(b *triggertest.Bench) {
			b.Want(10 * time.Minute)
			b.Start(New(config))
			b.Want(50*time.Minute, event("1h0m0s", "01:00", 0, ""))
			b.Start(New(config))
			b.Stop()
			b.Want(150 * time.Minute)
			b.Start(New(config))
			if config.CatchUp {
				b.Want(0, event("3h30m0s", "02:00", 0, ""), event("3h30m0s", "03:00", 0, ""))
			} else {
				b.Want(0, event("3h30m0s", "03:00", 1, ""))
			}
			b.Want(time.Hour, event("4h0m0s", "04:00", 0, ""))
		})
	}
}

func TestWhenAndEmitSeeTheTickAndADroppedTickHidesNoMissedOne(t *testing.T) {
	triggertest.Run(t, func(b *triggertest.Bench) {
		config := Config{Every: time.Hour, When: "time.getHours() % 2 == 0", Emit: `{"hour": time.getHours()}`}
		b.Start(New(config))
		b.Want(2*time.Hour, event("2h0m0s", "02:00", 0, `,"hour":2`))
		b.Stop()
		b.Want(5 * time.Hour)
		b.Start(New(config))
		b.Want(0, event("7h0m0s", "06:00", 1, `,"hour":6`))
	})
}

func TestChangedScheduleBeginsAfresh(t *testing.T) {
	triggertest.Run(t, func(b *triggertest.Bench) {
		b.Start(New(Config{Cron: "@yearly"}))
		b.Start(New(Config{Cron: "30 0 * * *"}))
		b.Want(time.Hour, event("30m0s", "00:30", 0, ""))
	})
}

func TestCronFollowsItsTimeZone(t *testing.T) {
	berlin, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		cron, from string
		want       []string
	}{
		{"0 9 * * *", "2026-03-28", []string{"03-28 09:00 CET", "03-29 09:00 CEST"}},
		{"30 2 * * *", "2026-03-29", []string{"03-29 03:30 CEST", "03-30 02:30 CEST"}},
		{"0,30 2 * * *", "2026-10-25", []string{"10-25 02:00 CEST", "10-25 02:30 CEST", "10-26 02:00 CET"}},
		{"0 * * * *", "2026-10-25", []string{"10-25 01:00 CEST", "10-25 02:00 CEST", "10-25 02:00 CET"}},
		{"0 0 13 * 5", "2026-01-08", []string{"01-09 00:00 CET", "01-13 00:00 CET"}},
	} {
		ticks, err := newCalendar(c.cron, berlin)
		if err != nil {
			t.Fatal(err)
		}
		at, _ := time.ParseInLocation(time.DateOnly, c.from, berlin)
		var got []string
		for range c.want {
			at = ticks.Next(at.UTC())
			got = append(got, at.Format("01-02 15:04 MST"))
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s from %s ticks at %q, want %q", c.cron, c.from, got, c.want)
		}
	}
}

func TestMistakesAreReported(t *testing.T) {
	for phrase, config := range map[string]Config{
		"either":       {},
		"give either":  {Every: time.Hour, Cron: "@daily"},
		"millisecond":  {Every: -1},
		"cron: ":       {Cron: "61 * * * *"},
		"never comes":  {Cron: "0 0 30 2 *"},
		"of its own":   {Cron: "TZ=UTC * * * * *"},
		"an interval ": {Cron: "@every 1h"},
	} {
		_, err := New(config)
		triggertest.WantMistakes(t, err, phrase)
	}
}
