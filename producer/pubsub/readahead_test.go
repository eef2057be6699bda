package pubsub_test

import (
	"slices"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/producer/pubsub"
)

func TestReadAheadIsBoundedWhenMessagesGrow(t *testing.T) {
	s := fakeStream(t)
	want := readertest.GrowingBodies(100, 64)
	for some := range slices.Chunk(want, 4) {
		s.publish(some...)
	}
	got := readertest.ReadWithinBudget(t, pubsub.Opener(s.config), len(want), 8<<20)
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) {
		t.Error("the messages that were read are not those that were published")
	}
}
