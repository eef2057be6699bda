package subscriber

import (
	"fmt"
	"slices"
	"testing"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
)

func TestConfirmationsGiveEachSeqOnceAndKeepNoEmptyPage(t *testing.T) {
	var own, other confirmations
	acks, seqs := make([]pendingAck, 3*seqsPerPage), make([]Seq, 3*seqsPerPage)
	for i := range acks {
		seqs[i] = own.bind(&acks[i])
		if foreign := other.bind(new(pendingAck)); own.take(foreign) != nil {
			t.Fatalf("Seq %d belongs to two tables", foreign)
		}
	}
	if own.take(0) != nil {
		t.Error("the zero Seq was bound")
	}
	for i, seq := range slices.Backward(seqs) {
		if own.take(seq) != &acks[i] || acks[i].unconfirmed != 0 || own.take(seq) != nil {
			t.Fatalf("Seq %d was not taken exactly once", seq)
		}
	}
	if !own.isEmpty() {
		t.Errorf("%d pages remain", len(own.pages))
	}
}

func TestConfirmationsForgetOnlyTheSeqsOfOneAck(t *testing.T) {
	var c confirmations
	var forgotten, kept pendingAck
	c.take(c.bind(new(pendingAck))) // empties the page, which must be found again
	first, between, last := c.bind(&forgotten), c.bind(&kept), c.bind(&forgotten)
	c.forget(&forgotten)
	if c.take(first) != nil || c.take(last) != nil || c.take(between) != &kept {
		t.Error("the wrong Seqs were forgotten")
	}
}

func TestRouterBuildsItsMainIndexAgainOnlyAfterManyChanges(t *testing.T) {
	byID := route.Selector{Name: "id", Select: func(m *producer.Message) (string, bool) { return m.ID, true }}
	table := memberTable{byID: map[string]*membership{}}
	var r router
	add := func(from, to int) {
		for i := from; i < to; i++ {
			table.replace(Member{ID: fmt.Sprint(i), Route: route.Equals(byID, fmt.Sprint(i))})
		}
		r.update(table.takeChanges())
		r.reindex()
		for id, want := range table.byID {
			positions, err := r.match(nil, &producer.Message{ID: id})
			if err != nil || len(positions) != 1 || r.members[positions[0]] != want {
				t.Fatalf("message %s goes to positions %v, with error %v", id, positions, err)
			}
		}
	}

	add(0, 80)
	main := r.main
	table.remove("0")
	add(80, 85)
	add(85, 89)
	if r.main != main {
		t.Error("ten changes to 80 members built the main index again")
	}
	add(89, 90)
	if r.main == main || r.recent != nil || len(r.members) != 89 {
		t.Errorf("after eleven changes, %d of %d members are in the main index", r.inMain, len(r.members))
	}
}

func TestMembersThatComeAndGoOnAQuietStreamLeaveNothingBehind(t *testing.T) {
	set := NewSet(SetOptions{})
	for i := range 1000 {
		joined, err := set.Join([]Member{{ID: fmt.Sprint(i)}})
		if err != nil {
			t.Fatal(err)
		}
		if i > 0 { // the first keeps the set open
			joined[0].Leave()
		}
	}
	if len(set.members.byID) != 1 || len(set.subscribers) != 1 || len(set.members.unindexed) > 10 {
		t.Errorf("%d members, %d subscribers and %d unindexed members remain",
			len(set.members.byID), len(set.subscribers), len(set.members.unindexed))
	}
}
