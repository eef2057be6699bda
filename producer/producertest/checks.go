package producertest

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/triggerd/triggerd/producer"
)

type check struct {
	name  string
	steps func(*trial)
}

var checks = []check{
	{"CommittedMessagesNeverReturn", committedNeverReturn},
	{"FailedMessagesReturnWithTheSameID", redelivered(failed)},
	{"UnseenMessagesReturnWithTheSameID", redelivered(unseen)},
	{"EachMessageIsDeliveredOnce", deliveredOnce},
	{"SettlesByPayloadAndNotByID", settlesByPayload},
	{"RedeliveryIsDelayed", redeliveryIsDelayed},
	{"FailedMessagesAreGivenBack", failedAreGivenBack},
	{"FailureOutranksReject", redelivered(producer.Outcome{Failed: 1, Rejected: 1})},
	{"RejectsEndAsDeclared", rejectsEnd},
	{"CleanBatchAfterAFailedOneLosesNothing", cleanAfterFailed},
	{"UnsettledMessagesReturnAfterClose", unsettledReturn},
	{"MessageHeldPastItsLeaseIsNotLost", heldPastLease},
	{"LeasesAreRenewedWithoutPoll", leasesAreRenewed},
	{"CloseGivesMessagesBack", closeGivesBack},
	{"CancelledPollLosesNothing", cancelledPoll},
	{"PollAndAdvanceOverlap", overlapping},
	{"CloseIsPromptAndLeaksNothing", closeLeaksNothing},
	{"ContentSurvivesByteForByte", contentSurvives},
	{"EqualMessagesHaveDistinctIDs", distinctIDs},
	{"BacklogFollowsCommits", backlogFollowsCommits},
	{"CaughtUpToFollowsCommits", caughtUpToFollowsCommits},
	{"CaughtUpToMovesOnABusyStream", caughtUpToMovesWhileBusy},
	{"GroupScopeCoversAnotherSourcesMessages", groupScopeCoversOthers},
	{"BacklogDoesNotHideAnOutage", backlogShowsOutage},
	{"OutageLosesNothing", outageLosesNothing},
	{"BacklogCoversAbandonedMessages", backlogCoversAbandoned},
	{"RecreatedStreamHasNewIDs", recreatedHasNewIDs(false)},
	{"StreamRecreatedWhileOpenHasNewIDs", recreatedHasNewIDs(true)},
	{"FailedDeadLetterLosesNothing", failedDeadLetter},
}

// holdThree publishes three messages, opens the source, and polls them all.
func (t *trial) holdThree() []string {
	three := bodies("a", "b", "c")
	t.publish(three...)
	t.open()
	t.expect("published messages must be delivered", three...)
	return three
}

func committedNeverReturn(t *trial) {
	three := t.holdThree()
	t.settleByLane(nil)
	t.expectGone("a committed message must not return", three...)
}

func redelivered(outcome producer.Outcome) func(*trial) {
	return func(t *trial) {
		middle := t.holdThree()[1]
		for range 2 {
			t.settleByLane(verdicts{middle: outcome})
			t.expect(fmt.Sprintf("a message with outcome %v must be redelivered", outcome), middle)
		}
	}
}

// settlesByPayload replaces the IDs after Poll, as a stream's id expression does.
func settlesByPayload(t *trial) {
	defer explain("with the IDs replaced after Poll, as a stream's id does (settle by Payload, and not by ID)")
	t.replaceIDs = true
	three := t.holdThree()
	t.settleByLane(verdicts{three[2]: failed})
	t.expect("a failed message must be redelivered", three[2])
	t.settleByLane(nil)
	t.expectGone("a committed message must not return", three...)
}

func rejectsEnd(t *trial) {
	three := t.holdThree()
	refused := three[1]
	isRefused := func(m *producer.Message) bool { return string(m.Body) == refused }
	deliveries := 1
	// refuse rejects the message for as long as it keeps coming back.
	refuse := func() {
		for t.settleByLane(verdicts{refused: rejected}); t.watch(t.Quiet, isRefused); {
			deliveries++
			if deliveries > t.RejectDeliveries {
				failf("a rejected message was delivered %d times, and at most %d were declared", deliveries, t.RejectDeliveries)
			}
			t.settleByLane(verdicts{refused: rejected})
		}
	}
	refuse()
	if t.DeadLetters != nil {
		t.eventually(func() string {
			dead := t.deadLetters()
			if len(dead) == 0 {
				refuse()
				return "the rejected message is not among the dead letters"
			}
			if slices.ContainsFunc(dead, func(body []byte) bool { return string(body) != refused }) {
				failf("the dead letters are %.80q, and only %q was rejected", dead, refused)
			}
			return ""
		})
	}
	t.expectGone("a rejected message, and its clean neighbours, must not return", three...)
}

func cleanAfterFailed(t *trial) {
	t.holdThree()
	first := string(t.held[0].Body)
	t.settle(verdicts{first: failed})
	t.restart()
	t.expect("a later commit must not cover a failed message", first)
}

func unsettledReturn(t *trial) {
	three := t.holdThree()
	t.advance(producer.Settled{Message: t.held[0], Outcome: clean})
	unsettled := slices.DeleteFunc(three, func(body string) bool { return body == string(t.held[0].Body) })
	t.restart()
	t.expect("messages that were never advanced must return after Close", unsettled...)
}

func heldPastLease(t *trial) {
	middle := t.holdThree()[1]
	time.Sleep(t.Lease*5/2 + t.Quiet) // without polling, as under back-pressure
	t.settleByLane(verdicts{middle: failed})
	t.expect("a message that failed after being held past its lease must be redelivered", middle)
}

func cancelledPoll(t *trial) {
	t.open()
	if batch := t.poll(t.Quiet); len(batch) > 0 {
		failf("an empty broker gave %.80q", batch[0].Body)
	}
	three := bodies("a", "b", "c")
	t.publish(three...)
	for _, wait := range []time.Duration{0, time.Microsecond, time.Millisecond} {
		for _, m := range t.poll(wait) {
			three = slices.DeleteFunc(three, func(body string) bool { return body == string(m.Body) })
		}
	}
	if len(three) > 0 {
		t.expect("a cancelled Poll must not swallow messages or break the source", three...)
	}
	t.settleByLane(nil)
}

// overlapping advances on one goroutine while another polls, as the core does, so that the race detector sees both.
func overlapping(t *trial) {
	owed, failing := map[string]bool{}, verdicts{}
	var all []string
	for i := range 60 {
		all = append(all, body(fmt.Sprint(i)))
		owed[all[i]] = true
		if i%25 == 10 {
			failing[all[i]] = failed
		}
	}
	t.open()
	t.publish(all...)

	batches, result := make(chan []producer.Settled, len(all)), make(chan error, 1)
	go func() {
		result <- catch(func() {
			for batch := range batches {
				t.advance(batch...)
			}
		})
	}()
	defer func() {
		close(batches)
		must("while polling", <-result)
	}()
	for deadline := time.Now().Add(t.Patience); len(owed) > 0 && len(result) == 0; {
		if time.Now().After(deadline) {
			failf("%d messages did not come, or did not come again after failing", len(owed))
		}
		for _, batch := range batchesByLane(t.poll(t.Quiet), failing) {
			for _, settled := range batch {
				delete(failing, string(settled.Message.Body))
				if settled.Outcome.Clean() {
					delete(owed, string(settled.Message.Body))
				}
			}
			select {
			case batches <- batch:
			case err := <-result:
				result <- err
			}
		}
	}
}

func closeLeaksNothing(t *trial) {
	t.holdThree()
	t.publish(body("never polled"))
	began := time.Now()
	t.close()
	if took := time.Since(began); took > promptly {
		failf("Close took %v with the broker up, and must return within %v", took.Round(time.Second), promptly)
	}
	t.eventually(func() string {
		if stacks := t.tag.running(); stacks != "" {
			return "goroutines are still running after Close:\n" + stacks
		}
		return ""
	})
}

func contentSurvives(t *trial) {
	everyByte := make([]byte, 256)
	for i := range everyByte {
		everyByte[i] = byte(i)
	}
	sent := []*producer.Message{
		{Body: []byte(`{"b": 1.0,  "a": "héllo <&> \u0000", "n": 18446744073709551615}`)},
		{Body: []byte(body(strings.Repeat("large ", 30_000)))},
	}
	if !t.TextBodies {
		sent = append(sent, &producer.Message{Body: everyByte}, &producer.Message{Body: []byte(" padded \r\n")})
	}
	value := everyByte
	if t.TextHeaders {
		value = []byte("héllo, wörld")
	}
	var want []string
	for _, m := range sent {
		if !t.NoKeys {
			m.Key = append([]byte(fmt.Sprint(len(want))), value...)
		}
		if !t.NoHeaders {
			m.Headers = []producer.Header{{Name: "Mixed-Case", Value: value}, {Name: "empty", Value: []byte{}}}
		}
		want = append(want, string(m.Body))
	}

	t.publishMessages(sent...)
	t.open()
	t.expect("a body must arrive unchanged", want...)
	for _, got := range t.held {
		i := slices.Index(want, string(got.Body))
		if i < 0 {
			failf("%.80q came, and was never sent", got.Body)
		}
		compare(sent[i], got)
	}
}

func compare(sent, got *producer.Message) {
	if sent.Key != nil && !bytes.Equal(got.Key, sent.Key) {
		failf("key %q arrived as %q", sent.Key, got.Key)
	}
	for _, h := range sent.Headers {
		if value, ok := got.Header(h.Name); !ok || !bytes.Equal(value, h.Value) {
			failf("header %s: %q arrived as %q (present: %t)", h.Name, h.Value, value, ok)
		}
	}
	if got.Time.IsZero() || got.Defect != nil {
		failf("a sound message has time %v and defect %v", got.Time, got.Defect)
	}
}

func distinctIDs(t *trial) {
	ids := map[string]bool{}
	same := body("same")
	for round := range 2 { // a restart must not start the numbering again
		t.restart()
		t.publish(same, same)
		if !t.watch(t.Patience, func(m *producer.Message) bool { ids[m.ID] = true; return len(ids) == 2*(round+1) }) {
			failf("%d equal messages came with only %d IDs, so some would be dropped as copies", 2*(round+1), len(ids))
		}
		t.settleByLane(nil)
	}
}
