package redisstream_test

import (
	"slices"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/producer/redisstream"
)

func TestReadAheadIsBoundedWhenEntriesGrow(t *testing.T) {
	s := anyStream(t)
	want := readertest.GrowingBodies(500, 64)
	s.add(want...)
	got := readertest.ReadWithinBudget(t, redisstream.Opener(s.config), len(want), 1<<20)
	if !slices.Equal(got, want) {
		t.Error("the entries came out of order, or changed")
	}
	history := redisstream.History(s.config, time.Time{}, time.Time{})
	if !slices.Equal(readertest.ReadWithinBudget(t, history, len(want), 8<<20), want) {
		t.Error("the history came out of order, or changed")
	}
}
