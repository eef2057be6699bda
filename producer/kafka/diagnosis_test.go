package kafka_test

import (
	"bytes"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/internal/checkpoint"
)

// awaitDiagnosis keeps polling and probing, as the core would, until the diagnosis passes a test.
func (r *reader) awaitDiagnosis(passes func(producer.Diagnosis) bool) {
	r.t.Helper()
	eventually(r.t, func() error {
		r.pollBriefly()
		if _, err := r.Backlog(r.t.Context()); err != nil || passes(r.Diagnose()) {
			return err
		}
		return fmt.Errorf("the diagnosis is %+v", r.Diagnose())
	})
}

func anyHas(texts []string, phrase string) bool {
	return slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(text, phrase) })
}

func (r *reader) awaitWarning(phrase string) {
	r.t.Helper()
	r.awaitDiagnosis(func(d producer.Diagnosis) bool { return anyHas(d.Warnings, phrase) })
}

func (r *reader) awaitProblem(phrase string) {
	r.t.Helper()
	r.awaitDiagnosis(func(d producer.Diagnosis) bool { return anyHas(d.Problems, phrase) })
}

func (r *reader) awaitNoFindings() {
	r.t.Helper()
	r.awaitDiagnosis(func(d producer.Diagnosis) bool { return len(d.Problems)+len(d.Warnings) == 0 })
}

func TestAnOpenTransactionIsLagAndHoldsTimeBack(t *testing.T) {
	s := anyStream(t, 1)
	r := s.open()
	r.awaitBacklog(0, true)
	open := s.begin("pending")
	began := time.Now()
	s.Produce(s.topic, 0, "behind")

	r.awaitWarning("transaction open")
	backlog, err := r.Backlog(t.Context())
	must(t, err)
	if backlog.Messages != 2 || backlog.CaughtUpTo.After(began) {
		t.Errorf("the backlog is %+v, with a transaction open since %v", backlog, began)
	}
	open.end(kgo.TryAbort)
	check(t, "bodies", bodies(r.readAll()), []string{"behind"})
	r.awaitNoFindings()
}

// twoMembers has each of two readers commit one partition, with the checkpoints that are given.
func twoMembers(s *stream, first, second producer.Checkpoints) (a, b *reader) {
	s.t.Helper()
	s.config.Checkpoints = first
	a, held := sharedStream(s)
	s.config.Checkpoints = second
	b, moved, messages := takeOver(s, 10)
	a.settle(acked, inPartition(held, 1-moved)...)
	s.awaitCommitted(offsets{1 - moved: 10})
	eventually(s.t, a.Ready)
	a.awaitBacklog(10, false)
	b.settle(acked, messages...)
	a.awaitBacklog(0, true)
	b.awaitBacklog(0, true)
	return a, b
}

func TestAGroupThatTwoStoresShareIsAProblemForBothUntilOneLeaves(t *testing.T) {
	a, b := twoMembers(anyStream(t, 2), new(checkpoint.Memory), new(checkpoint.Memory))
	a.awaitProblem("shared with a triggerd that has another store")
	b.awaitProblem("shared with a triggerd that has another store")
	b.close()
	a.awaitNoFindings()
}

func TestMembersWithOneStoreAreNoProblem(t *testing.T) {
	store := new(checkpoint.Memory)
	a, b := twoMembers(anyStream(t, 2), store, store)
	check(t, "diagnoses", []producer.Diagnosis{a.Diagnose(), b.Diagnose()}, make([]producer.Diagnosis, 2))
}

func TestAMemberThatNamesNoStoreIsWarnedOf(t *testing.T) {
	a, _ := twoMembers(anyStream(t, 2), new(checkpoint.Memory), nil)
	a.awaitWarning("another program or an older triggerd")
}

func TestStoresThatTakeTurnsWithAGroupAreWarnedOf(t *testing.T) {
	s := anyStream(t, 1)
	first := new(checkpoint.Memory)
	for _, store := range []producer.Checkpoints{first, new(checkpoint.Memory)} {
		s.config.Checkpoints = store
		s.fill(0, 1)
		r := s.open()
		r.readAll()
		check(t, "the diagnosis of a store that is new to the group", r.Diagnose(), producer.Diagnosis{})
		r.close()
	}
	s.config.Checkpoints = first
	s.open().awaitWarning("another store has read topic")
}

func TestPartitionsThatAnotherMemberDoesNotReadAreAProblem(t *testing.T) {
	s := anyStream(t, 2)
	a, held := sharedStream(s)
	b, moved, messages := takeOver(s, 10)
	a.settle(acked, held...)
	a.awaitProblem(fmt.Sprintf("in partition %s/%d, and the member", s.topic, moved))
	b.settle(acked, messages...)
	a.awaitNoFindings()
}

func TestAMemberIsNotReadyWhileADeadPeerHoldsUpItsJoin(t *testing.T) {
	s := anyStream(t, 1)
	s.fill(0, 1)
	leaveGhost(s, 4*time.Minute)
	r := s.open()
	r.awaitBacklog(1, false)
	checkError(t, r.Ready(), "waiting to join group", s.config.Group)

	groups, err := s.Admin.DescribeGroups(t.Context(), s.config.Group)
	must(t, err)
	request := kmsg.NewPtrLeaveGroupRequest()
	request.Group = s.config.Group
	for _, member := range groups[s.config.Group].Members {
		if member.ClientID != "triggerd" {
			request.Members = append(request.Members, kmsg.LeaveGroupRequestMember{MemberID: member.MemberID})
		}
	}
	_, err = request.RequestWith(t.Context(), s.Client())
	must(t, err)
	r.take(1)
	must(t, r.Ready())
}

func TestAMemberOfAFullGroupSaysSo(t *testing.T) {
	s := fakeStream(t, 1)
	full := s.Fake.Fault(kfake.Fault{
		Keys: []kmsg.Key{kmsg.JoinGroup}, TopLevel: true, Err: kerr.GroupMaxSizeReached, Count: -1,
	})
	var log bytes.Buffer
	s.config.Logger = slog.New(slog.NewTextHandler(&log, nil))
	r := s.open()
	eventually(t, func() error {
		r.pollBriefly()
		if !strings.Contains(fmt.Sprint(r.Ready()), "GROUP_MAX_SIZE_REACHED") {
			return fmt.Errorf("its readiness is %w", r.Ready())
		}
		return nil
	})
	for began := time.Now(); time.Since(began) < 2*time.Second; { // It is refused several times more.
		r.pollBriefly()
	}
	full.Remove()
	eventually(t, r.Ready)
	r.close()
	check(t, "warnings", strings.Count(log.String(), "rejoining the group"), 1)
}
