package servicebus_test

import (
	"slices"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/producer/servicebus"
)

func TestReadAheadIsBoundedWhenMessagesGrow(t *testing.T) {
	s := fakeStream(t, settings{})
	want := readertest.GrowingBodies(100, 64)
	for some := range slices.Chunk(want, 4) {
		s.publish(some...)
	}
	got := readertest.ReadWithinBudget(t, servicebus.Opener(s.config), len(want), 8<<20)
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) {
		t.Error("the messages that were read are not those that were published")
	}
}
