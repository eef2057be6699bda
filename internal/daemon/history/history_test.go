package history

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist/sqlite"
)

func add(h *History, at time.Time, received int) {
	h.Add(&report.Status{
		Time:    at,
		Streams: []report.Stream{{Name: "s", Received: int64(received), LagUnknown: true}, {Name: "stale", Stale: true}},
		Sinks:   []report.Sink{{Name: "ops", Delivered: 2, LagSeconds: 1.5}, {Name: "stale", Stale: true}},
	})
}

func TestTenMinutesAreKeptWithoutStaleFigures(t *testing.T) {
	h, start := new(History), time.Now()
	sample := func(second int) { add(h, start.Add(time.Duration(second)*time.Second), second) }
	for second := range 700 {
		sample(second)
	}
	want := Sample{
		Time:    start.Add(100 * time.Second),
		Streams: []StreamSample{{Name: "s", Received: 100, LagUnknown: true}},
		Sinks:   []SinkSample{{Name: "ops", Delivered: 2, LagSeconds: 1.5}},
	}
	if got := h.Samples(); len(got) != 600 || !cmp.Equal(got[0], want) {
		t.Errorf("got %d samples, starting with %+v", len(got), got[0])
	}
	sample(200)
	if got := len(h.Samples()); got != 101 {
		t.Errorf("after a step back of the clock, %d samples are left", got)
	}
	sample(5000)
	if got := len(h.Samples()); got != 1 {
		t.Errorf("after a long sleep, %d samples are left", got)
	}
}

func TestALaterNodeGetsTheEarlierSamples(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	store, err := sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "t.db"), sqlite.Options{})
	must(err)
	t.Cleanup(func() { must(store.Close()) })
	db, now := sqlstore.DatabaseOf(store), time.Now()

	first, second := new(History), new(History)
	for _, age := range []int{900, 30, 20, 10} {
		add(first, now.Add(-time.Duration(age)*time.Second), age)
		must(first.Save(t.Context(), db))
	}
	add(second, now.Add(-15*time.Second), 15)
	must(second.Load(t.Context(), db))
	must(second.Load(t.Context(), db))
	var ages []int64
	for _, sample := range second.Samples() {
		ages = append(ages, sample.Streams[0].Received)
	}
	var rows int
	must(db.Reads.QueryRowContext(t.Context(), `SELECT count(*) FROM triggerd_samples`).Scan(&rows))
	if !cmp.Equal(ages, []int64{30, 20, 15}) || rows != 3 {
		t.Errorf("the samples are %v seconds old, and the store has %d", ages, rows)
	}
}
