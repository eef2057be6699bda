package totals

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/triggerd/triggerd/persist/sqlite"
)

func BenchmarkSyncOf100000BusyTriggers(b *testing.B) {
	store, err := sqlite.Open(b.Context(), filepath.Join(b.TempDir(), "t.db"), sqlite.Options{})
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = store.Close() })
	node := newNode(store)
	b.ReportAllocs()
	for b.Loop() {
		for n := range 100_000 {
			for _, figure := range []Figure{Handled, Events, LastFired} {
				node.table.Add(Subject{Trigger, fmt.Sprint("trigger-", n)}, figure, 1)
			}
		}
		if err := node.syncNow(b.Context()); err != nil {
			b.Fatal(err)
		}
	}
}
