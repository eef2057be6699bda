package producertest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// A journal is a broker with cumulative commits, and a producer for it that has one flaw, or none.
type journal struct {
	flaw    string
	release chan struct{} // ends whatever the flaw left hanging

	mu        sync.Mutex
	records   []*producer.Message
	committed int
	dead      [][]byte
	polls     int
	opened    int
}

type reader struct {
	*journal
	next, generation, base int
	upTo                   time.Time
	second                 bool
}

type position struct {
	offset, generation int
	polled             time.Time
}

const journalLease = time.Second

func (j *journal) broker() Broker {
	return Broker{
		Lease: journalLease,
		Open: func(context.Context) (producer.Source, error) {
			if j.flaw == "leaks a goroutine" {
				go func() { <-j.release }()
			}
			j.opened++
			r := &reader{journal: j, next: j.committed, base: j.committed, second: j.opened > 1}
			if j.flaw == "has no Backlog" {
				return struct{ producer.Producer }{r}, nil
			}
			return r, nil
		},
		Publish: func(_ context.Context, messages []*producer.Message) error {
			j.mu.Lock()
			defer j.mu.Unlock()
			for _, m := range messages {
				m.Time = time.Now()
			}
			j.records = append(j.records, messages...)
			return nil
		},
		DeadLetters: func(context.Context) ([][]byte, error) { return j.dead, nil },
	}
}

func (r *reader) Poll(ctx context.Context) ([]*producer.Message, error) {
	for {
		batch := r.read()
		switch {
		case r.flaw == "drops what a cancelled poll had read" && ctx.Err() != nil:
			return nil, ctx.Err()
		case len(batch) > 0:
			return batch, nil
		case r.flaw == "ignores the poll's context":
			<-r.release
		}
		select {
		case <-time.After(10 * time.Millisecond):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (r *reader) read() (batch []*producer.Message) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for ; r.next < len(r.records); r.next++ {
		record := r.records[r.next]
		m := &producer.Message{
			ID: fmt.Sprint(r.next), Key: record.Key, Body: record.Body, Headers: slices.Clone(record.Headers),
			Time: time.Now(), Payload: position{r.next, r.generation, time.Now()},
		}
		r.polls++
		switch r.flaw {
		case "gives a redelivery a new ID":
			m.ID = fmt.Sprint(r.polls)
		case "takes IDs from content":
			m.ID = string(m.Body)
		case "restarts its IDs":
			m.ID = fmt.Sprint(r.next - r.base)
		case "trims bodies":
			m.Body = bytes.TrimSpace(m.Body)
		case "makes keys valid text":
			m.Key = bytes.ToValidUTF8(m.Key, nil)
		case "lowers header names":
			for i := range m.Headers {
				m.Headers[i].Name = strings.ToLower(m.Headers[i].Name)
			}
		}
		batch = append(batch, m)
	}
	return batch
}

func (r *reader) decide(settled producer.Settled) producer.Action {
	o := settled.Outcome
	switch {
	case r.flaw == "commits failures" && o.Failed > 0,
		r.flaw == "commits what nobody saw" && o == producer.Outcome{},
		r.flaw == "drops rejects" && o.Rejected > 0,
		r.flaw == "lets an expired lease commit" && time.Since(settled.Message.Payload.(position).polled) > journalLease:
		return producer.Commit
	case r.flaw == "redelivers rejects" && o.Rejected > 0:
		return producer.Redeliver
	case r.flaw == "lets a reject outrank a failure":
		return producer.RejectFirst.Decide(o)
	}
	return producer.FailureFirst.Decide(o)
}

func (r *reader) Advance(_ context.Context, batch []producer.Settled) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, settled := range batch {
		at := settled.Message.Payload.(position)
		if r.flaw == "fails on an expired lease" && time.Since(at.polled) > journalLease {
			return errors.New("lock lost")
		}
		if at.generation != r.generation && r.flaw != "commits past a failure" {
			continue
		}
		switch r.decide(settled) {
		case producer.Redeliver:
			r.next = at.offset
			r.generation++
			return nil
		case producer.DeadLetter:
			r.dead = append(r.dead, settled.Message.Body)
		case producer.Commit:
		}
		if r.flaw != "never commits" {
			r.committed = at.offset + 1
		}
	}
	return nil
}

func (r *reader) Backlog(context.Context) (producer.Backlog, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	left := len(r.records) - r.committed
	if r.flaw == "counts polled messages as done" {
		left = len(r.records) - r.next
	}
	switch {
	case r.flaw == "sets CaughtUpTo only once" && !r.upTo.IsZero():
	case left == 0, r.flaw == "sets CaughtUpTo by its first goal", r.flaw == "sets CaughtUpTo only once",
		r.flaw == "sets CaughtUpTo by what was polled" && r.next == len(r.records):
		r.upTo = time.Now()
	}
	if left > 0 && r.flaw != "sets CaughtUpTo only once" && r.flaw != "sets CaughtUpTo only when empty" {
		if before := r.records[r.committed].Time.Add(-1); before.After(r.upTo) {
			r.upTo = before
		}
	}
	backlog := producer.Backlog{
		Messages: int64(left), CaughtUp: left == 0 && r.flaw != "never catches up",
		CaughtUpTo: r.upTo, Scope: producer.GroupScope,
	}
	switch r.flaw {
	case "gives no CaughtUpTo":
		backlog.CaughtUpTo = time.Time{}
	case "speaks for its node":
		backlog.Scope = producer.NodeScope
	case "overlooks another source's messages":
		if r.second {
			backlog.CaughtUpTo = time.Now()
		}
	}
	return backlog, nil
}

func (r *reader) Close(context.Context) error {
	switch r.flaw {
	case "commits on close":
		r.committed = r.next
	case "hangs on close":
		<-r.release
	}
	return nil
}

func runOnJournal(t *testing.T, c check, flaw string) (err error) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		j := &journal{flaw: flaw, release: make(chan struct{})}
		defer close(j.release)
		broker := j.broker()
		broker.Patience = 3 * time.Second
		err = c.run(t.Context(), broker)
	})
	return err
}

func TestSoundProducerPasses(t *testing.T) {
	for _, c := range checks {
		if err := runOnJournal(t, c, ""); err != nil {
			t.Errorf("%s: %v", c.name, err)
		}
	}
}

func TestEachFlawIsCaughtAndEachCheckCanFail(t *testing.T) {
	failedOnce := map[string]bool{}
	for _, c := range []struct{ flaw, check, complaint string }{
		{"never commits", "CommittedMessagesNeverReturn", "came again"},
		{"commits failures", "FailedMessagesReturnWithTheSameID", "must be redelivered"},
		{"commits failures", "PollAndAdvanceOverlap", "did not come again"},
		{"gives a redelivery a new ID", "FailedMessagesReturnWithTheSameID", "and then with ID"},
		{"commits what nobody saw", "UnseenMessagesReturnWithTheSameID", "0/0/0"},
		{"lets a reject outrank a failure", "FailureOutranksReject", "0/1/1"},
		{"drops rejects", "RejectsEndAsDeclared", "not among the dead letters"},
		{"redelivers rejects", "RejectsEndAsDeclared", "delivered 2 times"},
		{"commits past a failure", "CleanBatchAfterAFailedOneLosesNothing", "must not cover"},
		{"commits on close", "UnsettledMessagesReturnAfterClose", "must return after Close"},
		{"lets an expired lease commit", "MessageHeldPastItsLeaseIsNotLost", "past its lease"},
		{"fails on an expired lease", "MessageHeldPastItsLeaseIsNotLost", "lock lost"},
		{"drops what a cancelled poll had read", "CancelledPollLosesNothing", "must not swallow"},
		{"ignores the poll's context", "CancelledPollLosesNothing", "Poll ignored"},
		{"hangs on close", "CloseIsPromptAndLeaksNothing", "Close ignored"},
		{"leaks a goroutine", "CloseIsPromptAndLeaksNothing", "still running"},
		{"trims bodies", "ContentSurvivesByteForByte", "must arrive unchanged"},
		{"makes keys valid text", "ContentSurvivesByteForByte", "key"},
		{"lowers header names", "ContentSurvivesByteForByte", "header Mixed-Case"},
		{"takes IDs from content", "EqualMessagesHaveDistinctIDs", "dropped as copies"},
		{"restarts its IDs", "EqualMessagesHaveDistinctIDs", "dropped as copies"},
		{"counts polled messages as done", "BacklogFollowsCommits", "while a message is uncommitted"},
		{"never catches up", "BacklogFollowsCommits", "with everything committed"},
		{"sets CaughtUpTo by its first goal", "CaughtUpToFollowsCommits", "past the publication"},
		{"sets CaughtUpTo by what was polled", "CaughtUpToFollowsCommits", "past the publication"},
		{"sets CaughtUpTo only once", "CaughtUpToFollowsCommits", "stands still"},
		{"sets CaughtUpTo only when empty", "CaughtUpToMovesOnABusyStream", "busy but keeping up"},
		{"overlooks another source's messages", "GroupScopeCoversAnotherSourcesMessages", "another holds"},
	} {
		failedOnce[c.check] = true
		named := checks[slices.IndexFunc(checks, func(other check) bool { return other.name == c.check })]
		if err := runOnJournal(t, named, c.flaw); err == nil || !strings.Contains(err.Error(), c.complaint) {
			t.Errorf("a producer that %s: %s gave %v, want %q", c.flaw, c.check, err, c.complaint)
		}
	}
	for _, c := range checks {
		if !failedOnce[c.name] {
			t.Errorf("no flaw shows that %s can fail", c.name)
		}
	}
}

func TestChecksOfWhatAProducerDoesNotOfferAreSkipped(t *testing.T) {
	progress := []string{
		"BacklogFollowsCommits", "CaughtUpToFollowsCommits", "CaughtUpToMovesOnABusyStream",
		"GroupScopeCoversAnotherSourcesMessages",
	}
	for lack, want := range map[string][]string{
		"has no Backlog": progress, "gives no CaughtUpTo": progress[1:], "speaks for its node": progress[3:],
	} {
		var skipped []string
		for _, c := range checks {
			if err := runOnJournal(t, c, lack); errors.As(err, new(skipError)) {
				skipped = append(skipped, c.name)
			} else if err != nil {
				t.Errorf("a producer that %s: %s: %v", lack, c.name, err)
			}
		}
		if !slices.Equal(skipped, want) {
			t.Errorf("a producer that %s skips %q, want %q", lack, skipped, want)
		}
	}
}
