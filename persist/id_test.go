package persist_test

import (
	"bytes"
	"testing"

	"github.com/triggerd/triggerd/persist"
)

func TestIDIsFixed(t *testing.T) {
	id := persist.EventID("orders", "orders/3/17", "big", 1)
	expect(t, "ID", id.String(), "frvmbto0000127p46hhjfu2m0argqjqd")
	var parsed persist.ID
	expect(t, "error", parsed.UnmarshalText([]byte(id.String())), nil)
	expect(t, "parsed ID", parsed, id)
	if parsed.UnmarshalText([]byte("abc")) == nil {
		t.Fatal("parsed a short ID")
	}
}

func TestEveryPartOfAnIDCounts(t *testing.T) {
	seen := map[persist.ID]bool{}
	for i, id := range []persist.ID{
		persist.EventID("s", "m1", "t", 0), persist.EventID("s", "m1", "t", 1), persist.EventID("s", "m01", "t", 0),
		persist.EventID("sm", "1", "t", 0), persist.EventID("s", "m", "1t", 0), persist.EventID("s", "m~a1", "t", 0),
		persist.EventID("s", "m~b1", "t", 0), persist.DeadLetterID("s", "m1", "t", ""),
		persist.DeadLetterID("s", "m1", "", "t"),
	} {
		if seen[id] {
			t.Errorf("ID %d repeats an earlier one", i)
		}
		seen[id] = true
	}
}

func TestNeighbouringMessagesSortTogether(t *testing.T) {
	for _, pair := range [][2]string{{"orders/3/99", "orders/3/100"}, {"1~9f86d0:99", "1~04c7d6:100"}} {
		first, second := persist.EventID("s", pair[0], "z", 0), persist.EventID("s", pair[1], "a", 0)
		if !bytes.Equal(first[:7], second[:7]) || first[7]+1 != second[7] {
			t.Errorf("%v have the IDs %x and %x", pair, first[:], second[:])
		}
	}
}
