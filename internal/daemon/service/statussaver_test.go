package service

import (
	"path/filepath"
	"testing"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/daemon/totals"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/persist/sqlite"
)

func TestASweepKeepsTheCountsOfWhatIsOnlyDisabled(t *testing.T) {
	ctx := t.Context()
	store, err := sqlite.Open(ctx, filepath.Join(t.TempDir(), "t.db"), sqlite.Options{})
	readertest.Must(t, err)
	t.Cleanup(func() { readertest.Must(t, store.Close()) })
	file := &config.Config{Disabled: config.Disabled{Streams: []string{"in"}, Sinks: []string{"out"}}}
	catalog, err := control.Open(ctx, store, file)
	readertest.Must(t, err)
	table := totals.NewTable()
	saver := &statusSaver{
		catalog: func() *control.Catalog { return catalog }, syncer: totals.NewSyncer(table, sqlstore.DatabaseOf(store)),
	}

	left := map[totals.Subject]int64{
		{Kind: totals.Stream, Name: "in"}:        1,
		{Kind: totals.Sink, Name: "out"}:         1,
		{Kind: totals.Trigger, Name: "sink:out"}: 1,
		{Kind: totals.Stream, Name: "removed"}:   0,
	}
	for subject := range left {
		table.Add(subject, totals.Events, 1)
	}
	readertest.Must(t, saver.syncer.Flush(ctx))
	for range 2 {
		readertest.Must(t, saver.sweep(ctx))
	}
	readertest.Must(t, saver.syncer.Read(ctx))
	for subject, want := range left {
		if got := table.Get(subject)[totals.Events]; got != want {
			t.Errorf("%v has %d events, want %d", subject, got, want)
		}
	}
}
