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

func TestRouterGivesThePositionsOfDroppedMembersToNewOnes(t *testing.T) {
	byID := route.Selector{Name: "id", Select: func(m *producer.Message) (string, bool) { return m.ID, true }}
	table := memberTable{byID: map[string]*membership{}}
	var r router
	for first := 0; first < 100; first += 5 {
		for i := first; i < first+5; i++ {
			table.remove(fmt.Sprint(i - 10))
			table.replace(Member{ID: fmt.Sprint(i), Route: route.Equals(byID, fmt.Sprint(i))})
		}
		r.update(table.takeChanges())
		for i := range 100 {
			want := table.byID[fmt.Sprint(i)]
			positions, err := r.match(nil, &producer.Message{ID: fmt.Sprint(i)})
			if err != nil || len(positions) > 1 || (want != nil) != (len(positions) == 1 && r.members[positions[0]] == want) {
				t.Fatalf("message %d goes to positions %v, with error %v", i, positions, err)
			}
		}
	}
	if len(r.members) != 10 {
		t.Errorf("ten members take %d positions", len(r.members))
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
