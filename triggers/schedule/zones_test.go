package schedule

import (
	"archive/zip"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// allZones lists the time zone database that comes with Go.
func allZones(t *testing.T) (zones []*time.Location) {
	t.Helper()
	root, err := exec.CommandContext(t.Context(), "go", "env", "GOROOT").Output()
	if err != nil {
		t.Fatal(err)
	}
	database, err := zip.OpenReader(filepath.Join(strings.TrimSpace(string(root)), "lib", "time", "zoneinfo.zip"))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = database.Close() }() // it was only read
	for _, file := range database.File {
		zone, err := time.LoadLocation(file.Name)
		if err != nil {
			t.Fatal(err)
		}
		zones = append(zones, zone)
	}
	if len(zones) < 400 {
		t.Fatalf("the database has only %d zones", len(zones))
	}
	return zones
}

func offsetAt(t time.Time, zone *time.Location) time.Duration {
	_, seconds := t.In(zone).Zone()
	return time.Duration(seconds) * time.Second
}

// A zoneChange is a change of a zone's offset.
type zoneChange struct {
	at            time.Time
	before, after time.Duration
}

// changesOf finds the changes of some years by looking at offsets alone.
func changesOf(zone *time.Location, firstYear, lastYear int) (changes []zoneChange) {
	const stride, resolution = 5 * 24 * time.Hour, 15 * time.Minute
	for from := time.Date(firstYear, 1, 1, 0, 0, 0, 0, time.UTC); from.Year() <= lastYear; from = from.Add(stride) {
		if before, after := offsetAt(from, zone), offsetAt(from.Add(stride), zone); before != after {
			at := from
			for offsetAt(at, zone) == before {
				at = at.Add(resolution)
			}
			if offsetAt(at.Add(-time.Second), zone) == before { // a few changed at a minute past the hour
				changes = append(changes, zoneChange{at, before, after})
			}
		}
	}
	return changes
}

// ticksAround is the documented rule, put plainly: it looks at every quarter of an hour on the local clock.
func (c zoneChange) ticksAround(from, to time.Time, matches func(local time.Time) bool, hourly bool) (ticks []int64) {
	const margin = 24 * time.Hour
	for local := from.Add(-margin); local.Before(to.Add(margin)); local = local.Add(15 * time.Minute) {
		if !matches(local) {
			continue
		}
		byOld, byNew := local.Add(-c.before), local.Add(-c.after)
		cameBefore, comesAfter := byOld.Before(c.at), !byNew.Before(c.at)
		if cameBefore || !comesAfter { // neither is a time that was skipped
			ticks = append(ticks, byOld.Unix())
		}
		if comesAfter && (hourly || !cameBefore) {
			ticks = append(ticks, byNew.Unix())
		}
	}
	ticks = slices.DeleteFunc(ticks, func(at int64) bool { return at <= from.Unix() || at > to.Unix() })
	slices.Sort(ticks)
	return slices.Compact(ticks)
}

func TestCronIsRightAroundEveryChangeInEveryZone(t *testing.T) {
	at := func(hour, minute int) func(time.Time) bool {
		return func(t time.Time) bool { return t.Hour() == hour && t.Minute() == minute }
	}
	expressions := map[string]func(time.Time) bool{
		"@daily": at(0, 0), "30 0 * * *": at(0, 30), "0 1 * * *": at(1, 0), "15 2 * * *": at(2, 15),
		"0 12 * * *": at(12, 0), "45 23 * * *": at(23, 45),
		"0 0 * * 0":      func(t time.Time) bool { return at(0, 0)(t) && t.Weekday() == time.Sunday },
		"0,30 0-3 * * *": func(t time.Time) bool { return t.Hour() <= 3 && t.Minute()%30 == 0 },
		"15 * * * *":     func(t time.Time) bool { return t.Minute() == 15 },
	}
	checked := map[zoneChange]bool{} // many zones share each change
	for _, zone := range allZones(t) {
		// These years have Samoa's lost day, the present, and offsets that only a rule gives.
		changes := slices.Concat(changesOf(zone, 2011, 2011), changesOf(zone, 2025, 2028), changesOf(zone, 2040, 2040))
		for _, c := range changes {
			if checked[c] {
				continue
			}
			checked[c] = true
			from, to := c.at.Add(-48*time.Hour), c.at.Add(48*time.Hour)
			for expression, matches := range expressions {
				ticks, err := newCalendar(expression, zone)
				if err != nil {
					t.Fatal(err)
				}
				var got []int64
				for tick := ticks.Next(from); !tick.After(to); tick = ticks.Next(tick) {
					got = append(got, tick.Unix())
				}
				if want := c.ticksAround(from, to, matches, expression == "15 * * * *"); !slices.Equal(got, want) {
					t.Errorf("%q in %v around %v ticks at %v, want %v", expression, zone, c.at, got, want)
				}
			}
		}
	}
	if len(checked) < 200 {
		t.Errorf("only %d changes were found", len(checked))
	}
}

func TestDailyCronTicksOnceOnEachDayInEveryZone(t *testing.T) {
	checked := map[string]bool{} // zones with the same offsets in a year give the same ticks
	for _, zone := range allZones(t) {
		ticks, err := newCalendar("@daily", zone)
		if err != nil {
			t.Fatal(err)
		}
		for _, year := range []int{2027, 2040} {
			tick := time.Date(year-1, 12, 31, 12, 0, 0, 0, zone)
			offsets := fmt.Sprint(year, offsetAt(tick, zone), changesOf(zone, year, year))
			if checked[offsets] {
				continue
			}
			checked[offsets] = true
			for day := 1; day <= 367; day++ {
				tick = ticks.Next(tick)
				want := time.Date(year, 1, day, 0, 0, 0, 0, time.UTC).Format(time.DateOnly)
				if got := tick.In(zone).Format(time.DateOnly); got != want {
					t.Fatalf("in %v the tick of %s is at %v", zone, want, tick)
				}
			}
		}
	}
}
