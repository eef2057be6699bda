package producertest

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/producer"
)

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

func runOnQueue(t *testing.T, c check, flaw string, adjust func(*Broker)) (err error) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		broker := (&queue{flaw: flaw}).broker()
		broker.Patience = 10 * time.Second
		adjust(&broker)
		err = c.run(t.Context(), broker)
	})
	return err
}

func asDeclared(*Broker) {}

func named(name string) check {
	return checks[slices.IndexFunc(checks, func(c check) bool { return c.name == name })]
}

func isSkip(err error) bool { return errors.As(err, new(skipError)) }

func TestSoundProducerPasses(t *testing.T) {
	for _, c := range checks {
		if err := runOnJournal(t, c, ""); err != nil && !isSkip(err) {
			t.Errorf("with cumulative commits, %s: %v", c.name, err)
		}
		for _, style := range []string{"rides out an outage", "ends its stream in an outage"} {
			if err := runOnQueue(t, c, style, asDeclared); err != nil {
				t.Errorf("with leases, and a producer that %s, %s: %v", style, c.name, err)
			}
		}
	}
}

type plantedFlaw struct{ flaw, check, complaint string }

func wantComplaint(t *testing.T, c plantedFlaw, err error) {
	t.Helper()
	if err == nil || isSkip(err) || !strings.Contains(err.Error(), c.complaint) {
		t.Errorf("a producer that %s: %s gave %v, want a failure with %q", c.flaw, c.check, err, c.complaint)
	}
}

func TestAMissingDelayIsCaughtEvenIfNoneIsDeclared(t *testing.T) {
	undeclared := func(b *Broker) { b.RedeliveryDelay = 0 }
	c := plantedFlaw{"redelivers with no delay", "RedeliveryIsDelayed", "makes the stream spin"}
	wantComplaint(t, c, runOnQueue(t, named(c.check), c.flaw, undeclared))
	if err := runOnQueue(t, named(c.check), "", undeclared); err != nil {
		t.Errorf("a sound producer gave %v", err)
	}
}

func TestEachFlawIsCaughtAndEachCheckCanFail(t *testing.T) {
	failedOnce := map[string]bool{}
	for _, c := range []plantedFlaw{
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
		wantComplaint(t, c, runOnJournal(t, named(c.check), c.flaw))
	}
	for _, c := range []plantedFlaw{
		{"never renews", "LeasesAreRenewedWithoutPoll", "renew their leases"},
		{"renews only in Poll", "LeasesAreRenewedWithoutPoll", "does not depend on Poll"},
		{"renews under the opener's context", "LeasesAreRenewedWithoutPoll", "renew their leases"},
		{"does not renew what it has read ahead", "LeasesAreRenewedWithoutPoll", "renew their leases"},
		{"redelivers with no delay", "RedeliveryIsDelayed", "makes the stream spin"},
		{"leaves a failed message to its lease", "FailedMessagesAreGivenBack", "once the delay has passed"},
		{"overlooks leases that it does not hold", "BacklogCoversAbandonedMessages", "the last source held"},
		{"is slow to close", "CloseIsPromptAndLeaksNothing", "Close took 16s"},
		{"gives nothing back on Close", "CloseGivesMessagesBack", "Close must give them back"},
		{"keeps what it has read ahead on Close", "CloseGivesMessagesBack", "read ahead too"},
		{"ignores a failed dead letter", "FailedDeadLetterLosesNothing", "is lost"},
		{"reuses IDs in a recreated stream", "RecreatedStreamHasNewIDs", "used again"},
		{"reads the stream's epoch only when it opens", "StreamRecreatedWhileOpenHasNewIDs", "used again"},
		{"settles by ID", "SettlesByPayloadAndNotByID", "settle by Payload"},
		{"takes an outage for an empty queue", "BacklogDoesNotHideAnOutage", "past its beginning"},
		{"repeats its last Backlog in an outage", "BacklogDoesNotHideAnOutage", "must return an error"},
		{"forgets what it could not give back", "OutageLosesNothing", "has not come again"},
		{"leaves CaughtUpTo zero", "CaughtUpToFollowsCommits", "leaves CaughtUpTo zero"},
		{"takes CaughtUpTo from a clock that is ahead", "BacklogFollowsCommits", "in the future"},
		{"delivers each message twice", "EachMessageIsDeliveredOnce", "50 messages that were committed at once"},
		{"keeps the batch", "CommittedMessagesNeverReturn", "came again"},
		{"reuses its buffer", "CommittedMessagesNeverReturn", "after Poll had returned it"},
	} {
		failedOnce[c.check] = true
		wantComplaint(t, c, runOnQueue(t, named(c.check), c.flaw, asDeclared))
	}
	for _, c := range checks {
		if !failedOnce[c.name] {
			t.Errorf("no flaw shows that %s can fail", c.name)
		}
	}
}

func TestChecksThatCannotBeMadeAreSkipped(t *testing.T) {
	progress := []string{
		"BacklogFollowsCommits", "CaughtUpToFollowsCommits", "CaughtUpToMovesOnABusyStream",
		"GroupScopeCoversAnotherSourcesMessages",
	}
	wrapSource := func(b *Broker, wrap func(*worker) producer.Source) {
		open := b.Open
		b.Open = func(ctx context.Context) (producer.Source, error) {
			source, err := open(ctx)
			if err != nil {
				return nil, err
			}
			return wrap(source.(*worker)), nil
		}
	}
	for _, c := range []struct {
		lack    string
		adjust  func(*Broker)
		skipped []string
	}{
		{"has no Backlog", func(b *Broker) {
			wrapSource(b, func(w *worker) producer.Source { return struct{ producer.Producer }{w} })
		}, append(slices.Clone(progress), "BacklogDoesNotHideAnOutage", "BacklogCoversAbandonedMessages")},
		{"speaks for its node", asDeclared, progress[3:]},
		{"leaves CaughtUpTo zero", func(b *Broker) { b.NoCaughtUpTo = true }, progress[1:]},
		{"never renews", func(b *Broker) { b.NoRenewal = true }, []string{"LeasesAreRenewedWithoutPoll"}},
		{"gives nothing back on Close", func(b *Broker) { b.NoGiveBack = true },
			[]string{"FailedMessagesAreGivenBack", "CloseGivesMessagesBack"}},
		{"declares no lease", func(b *Broker) { b.Lease = 0 },
			[]string{"FailedMessagesAreGivenBack", "LeasesAreRenewedWithoutPoll", "CloseGivesMessagesBack"}},
		{"has no hooks", func(b *Broker) { b.Outage, b.Recreate, b.FailDeadLetters = nil, nil, nil }, []string{
			"BacklogDoesNotHideAnOutage", "OutageLosesNothing", "BacklogCoversAbandonedMessages", "RecreatedStreamHasNewIDs",
			"StreamRecreatedWhileOpenHasNewIDs", "FailedDeadLetterLosesNothing",
		}},
	} {
		var skipped []string
		for _, check := range checks {
			if err := runOnQueue(t, check, c.lack, c.adjust); isSkip(err) {
				skipped = append(skipped, check.name)
			} else if err != nil {
				t.Errorf("a producer that %s: %s: %v", c.lack, check.name, err)
			}
		}
		if !slices.Equal(skipped, c.skipped) {
			t.Errorf("a producer that %s skips %q, want %q", c.lack, skipped, c.skipped)
		}
	}
}
