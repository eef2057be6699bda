package control

import (
	"testing"

	"github.com/triggerd/triggerd/persist"
)

func TestDeletedTriggersLeaveNothingBehind(t *testing.T) {
	ctx, store := t.Context(), openStore(t)
	writer := openCatalog(t, store, twoStreams)
	for _, name := range []string{"gone", "kept"} {
		must(writer.Put(ctx, name, []byte("stream: b")))
		must(writer.PauseTrigger(ctx, name))
	}
	behind := openCatalog(t, store, twoStreams)
	must(writer.Delete(ctx, "gone"))
	for range 2 {
		must(0, writer.PurgeDeleted(ctx))
	}

	var rows int
	must(0, writer.db.Reads.QueryRowContext(ctx, `SELECT count(*) FROM triggerd_settings WHERE name = 'gone'`).Scan(&rows))
	if entries := writer.Snapshot().stored.Len(); rows != 0 || entries != 1 {
		t.Errorf("the deleted trigger has %d rows, and the catalog has %d entries", rows, entries)
	}
	wantTriggers(t, behind, "filed file pending, kept api paused")
	must(writer.Put(ctx, "gone", []byte("stream: b")))
	wantTriggers(t, behind, "filed file pending, gone api pending, kept api paused")
}

func TestADeletionThatWasCutShortIsNotPurged(t *testing.T) {
	ctx, store := t.Context(), openStore(t)
	c := openCatalog(t, store, twoStreams)
	must(c.Put(ctx, "half", []byte("stream: b")))
	must(0, store.Append(ctx, persist.Batch{Parked: []persist.Parked{{ID: persist.ID{1}, Stream: "b", Trigger: "half"}}}))
	must(store.PutSetting(ctx, definitionKind, "half", nil))
	must(0, c.Refresh(ctx))
	for range 2 {
		must(0, c.PurgeDeleted(ctx))
	}
	must(c.Put(ctx, "half", []byte("stream: b")))
	if parked := c.Snapshot().Parked["half"]; parked != 0 {
		t.Errorf("the new trigger inherited %d parked messages", parked)
	}
}
