package sqlite

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/sqlstore/storebench"
	"github.com/triggerd/triggerd/persist"
)

// smallDisk returns a folder on a file system of 24 MiB.
func smallDisk(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=24m"); err != nil {
		t.Skip("cannot mount a small file system:", err)
	}
	t.Cleanup(func() { must(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })
	return dir
}

// addLarge appends about a megabyte.
func addLarge(t *testing.T, store *Store) error {
	t.Helper()
	last, err := store.LastCursor(t.Context())
	must(t, err)
	events := storebench.Events(int(last), 50)
	for i := range events {
		events[i].Key = make([]byte, 20_000)
	}
	return store.Append(t.Context(), persist.Batch{Events: events})
}

func checkPruningFrees(t *testing.T, store *Store) {
	t.Helper()
	for failures := 0; failures < 3; { // the first may free enough to go on for a while
		if err := addLarge(t, store); isDiskFull(err) {
			failures++
		} else {
			must(t, err)
		}
	}
	deleted, err := store.Prune(t.Context(), time.Now().Add(time.Hour), 1000)
	if err != nil || deleted == 0 {
		t.Fatalf("pruned %d events: %v", deleted, err)
	}
	for range 5 {
		if addLarge(t, store) != nil { // the log may be full again, and is then reused
			must(t, addLarge(t, store))
		}
	}
}

func TestDiskThatTheStoreHasFilledIsFreedByPruning(t *testing.T) {
	checkPruningFrees(t, open(t, filepath.Join(smallDisk(t), "triggerd.db"), Options{}))
}

func TestDiskThatAnotherProgramHasFilledIsFreedByPruning(t *testing.T) {
	dir := smallDisk(t)
	store := open(t, filepath.Join(dir, "triggerd.db"), Options{})
	for range 8 {
		must(t, addLarge(t, store))
	}
	if err := os.WriteFile(filepath.Join(dir, "filler"), make([]byte, 24<<20), 0o600); err == nil {
		t.Fatal("the disk is not full")
	}
	checkPruningFrees(t, store)
}
