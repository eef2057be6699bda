package sqs_test

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	sdk "github.com/aws/aws-sdk-go-v2/service/sqs"
	"github.com/aws/aws-sdk-go-v2/service/sqs/types"

	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/sqstest"
	"github.com/triggerd/triggerd/producer"
)

type (
	request = sqstest.Request
	answer  = sqstest.Answer
)

var denied = sqstest.Refusal(http.StatusForbidden, "AccessDenied")

// A partialFault fails the entries of the first receipt handle that it sees, within batches that succeed.
type partialFault struct {
	action, code string

	mu     sync.Mutex
	victim string
	healed bool
	tries  map[string]int
}

func (f *partialFault) answer(r request, forward func(request) answer) answer {
	var batch struct {
		QueueURL string `json:"QueueUrl"`
		Entries  []map[string]any
	}
	if r.Action != f.action || json.Unmarshal(r.Body, &batch) != nil {
		return forward(r)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	var failed []map[string]any
	batch.Entries = slices.DeleteFunc(batch.Entries, func(entry map[string]any) bool {
		handle := entry["ReceiptHandle"].(string)
		if f.victim == "" {
			f.victim, f.tries = handle, map[string]int{}
		}
		f.tries[handle]++
		if handle != f.victim || f.healed {
			return false
		}
		failed = append(failed, map[string]any{"Id": entry["Id"], "Code": f.code, "SenderFault": false})
		return true
	})
	results := map[string][]map[string]any{}
	if len(batch.Entries) > 0 {
		r.Body, _ = json.Marshal(batch)
		var passed struct{ Successful []map[string]any }
		_ = json.Unmarshal(forward(r).Body, &passed)
		results["Successful"] = passed.Successful
	}
	results["Failed"] = failed
	body, _ := json.Marshal(results)
	return answer{Status: http.StatusOK, Body: body}
}

func (f *partialFault) heal() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.healed = true
}

func TestOnlyTheFailedEntriesOfADeleteAreTriedAgain(t *testing.T) {
	t.Parallel()
	s := newStream(t, "")
	fault := &partialFault{action: "DeleteMessageBatch", code: "InternalError"}
	s.front.SetFault(fault.answer)
	s.publish(leasedtest.Numbers(5)...)
	r := s.open()
	r.Settle(acked, r.Take(5)...)
	r.AwaitUnhealthy("InternalError")
	s.awaitCount(1)
	fault.heal()
	s.awaitCount(0)
	r.AwaitBacklog("the fault to clear", func(producer.Backlog) bool { return true })
	must(t, r.Close())
	for handle, tries := range fault.tries {
		if (tries > 1) != (handle == fault.victim) {
			t.Errorf("a message was deleted %d times; was it the one that failed? %v", tries, handle == fault.victim)
		}
	}
}

func TestAFailedEntryOfARenewalShowsAndIsTriedAgain(t *testing.T) {
	t.Parallel()
	s := newStream(t, "")
	s.config.VisibilityTimeout = 9 * time.Second
	fault := &partialFault{action: "ChangeMessageVisibilityBatch", code: "InternalError"}
	s.front.SetFault(fault.answer)
	s.publish(leasedtest.Numbers(5)...)
	r := s.open()
	held := r.Take(5)
	r.AwaitUnhealthy("ChangeMessageVisibility")
	fault.heal()
	r.AwaitBacklog("the fault to clear", func(producer.Backlog) bool { return true })
	r.WantNothing(s.config.VisibilityTimeout * 2 / 3)
	r.Settle(acked, held...)
	s.awaitCount(0)
}

func TestARightThatIsMissingIsNamed(t *testing.T) {
	t.Parallel()
	for action, right := range map[string]string{
		"DeleteMessageBatch": "sqs:DeleteMessage", "ReceiveMessage": "sqs:ReceiveMessage",
		"ChangeMessageVisibilityBatch": "sqs:ChangeMessageVisibility", "SendMessage": "sqs:SendMessage",
	} {
		t.Run(action, func(t *testing.T) {
			t.Parallel()
			s := newStream(t, "")
			s.config.DeadLetterQueueURL, s.config.VisibilityTimeout = s.front.Queue(t, "", nil).URL, 3*time.Second
			s.front.Refuse(action, denied)
			s.publish("rejected", "held")
			r := s.open()
			var held []*producer.Message
			if action != "ReceiveMessage" {
				both := r.Take(2)
				r.Settle(leasedtest.Rejected("no"), both[0])
				held = both[1:]
			}
			r.AwaitUnhealthy("lack the right " + right + " on queue")
			s.front.SetFault(nil)
			r.Settle(acked, held...)
			r.Serve(acked, "the queue to drain", func() bool { return s.holds(s.Queue, 0) })
		})
	}
}

func TestAQueueWhoseAttributesAreHiddenIsReadWithAWarning(t *testing.T) {
	t.Parallel()
	s := newStream(t, "")
	s.config.VisibilityTimeout = 2 * time.Second
	s.front.Refuse("GetQueueAttributes", denied)
	s.publish("a")
	r := s.open()
	leasedtest.WantBodies(t, r.Drain(), "a")
	backlog, _ := r.Backlog()
	warnings := strings.Join(r.Source.(producer.Diagnoser).Diagnose().Warnings, "")
	if backlog.Messages >= 0 || !strings.Contains(warnings, "sqs:GetQueueAttributes") {
		t.Errorf("the lag is %d, and the warnings are %q", backlog.Messages, warnings)
	}
}

func TestAFailedMessageHoldsUpOnlyItsOwnGroup(t *testing.T) {
	t.Parallel()
	for name, receives := range map[string]int{"with no redrive policy": 0, "with one": 5} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newStream(t, ".fifo")
			if receives > 0 {
				s.read(s.front.Queue(t, ".fifo", s.front.Queue(t, ".fifo", nil).RedrivePolicy(receives)))
			}
			must(t, s.Send(t.Context(), "a", "a1", "a2", "a3"))
			must(t, s.Send(t.Context(), "b", "b1", "b2"))
			r := s.open()
			for _, m := range r.Take(5) {
				if string(m.Body) == "a2" {
					r.Settle(producer.Outcome{Failed: 1}, m)
				} else {
					r.Settle(acked, m)
				}
			}
			s.awaitCount(2)
			again := r.Serve(acked, "the queue to drain", func() bool { return s.holds(s.Queue, 0) })
			readertest.WantBodies(t, again, "a2", "a3")
		})
	}
}

func TestAGroupThatIsHiddenBehindHeldMessagesKeepsTheStreamBehind(t *testing.T) {
	t.Parallel()
	s := newStream(t, ".fifo")
	s.config.VisibilityTimeout = 3 * time.Second
	s.publish(leasedtest.Numbers(15)...)
	published := time.Now()
	r := s.open()
	held := r.Take(10)
	r.WantNothing(s.config.VisibilityTimeout + s.config.QuietPeriod)

	// One receive ends empty just after the delete, before the rest of the group comes.
	var once sync.Once
	s.front.SetFault(func(r request, forward func(request) answer) (result answer) {
		if r.Action != "ReceiveMessage" {
			return forward(r)
		}
		once.Do(func() {
			s.awaitCount(5)
			result = answer{Status: http.StatusOK, Body: []byte("{}")}
		})
		if result.Status == 0 {
			return forward(r)
		}
		return result
	})
	r.WantNothing(2 * s.config.WaitTime)
	r.Settle(acked, held...)
	r.Take(5)
	if backlog, _ := r.Backlog(); backlog.CaughtUpTo.After(published) {
		t.Errorf("caught up to %v, past messages from %v that are not settled", backlog.CaughtUpTo, published)
	}
}

func TestABacklogBehindHeldMessagesIsBoundedRenewedAndDrained(t *testing.T) {
	t.Parallel()
	s := newStream(t, "")
	s.config.VisibilityTimeout, s.config.MaxOutstandingMessages = 12*time.Second, 40
	want := leasedtest.Numbers(120)
	s.publish(want...)
	r := s.open()
	held := r.Take(40)
	r.WantNothing(s.config.VisibilityTimeout * 3 / 2)
	r.AwaitBacklog("the whole count", func(b producer.Backlog) bool { return b.Messages == 120 })
	const inFlight = types.QueueAttributeNameApproximateNumberOfMessagesNotVisible
	counts, err := s.Client.GetQueueAttributes(t.Context(),
		&sdk.GetQueueAttributesInput{QueueUrl: &s.URL, AttributeNames: []types.QueueAttributeName{inFlight}})
	must(t, err)
	if hidden := counts.Attributes[string(inFlight)]; hidden != "40" {
		t.Errorf("%s of the messages that are held are still hidden", hidden)
	}
	r.Settle(acked, held...)
	all := slices.Concat(held, r.Serve(acked, "the queue to drain", func() bool { return s.holds(s.Queue, 0) }))
	leasedtest.WantBodies(t, all, want...)
	if len(held) != 40 {
		t.Errorf("%d messages were held at once", len(held))
	}
}

func TestTwoCopiesOfAMessageAreSettledInOneBatch(t *testing.T) {
	t.Parallel()
	s := newStream(t, "")
	s.config.VisibilityTimeout = time.Second
	s.front.Refuse("ChangeMessageVisibilityBatch", sqstest.Refusal(http.StatusInternalServerError, "InternalError"))
	s.publish("twice")
	r := s.open()
	copies := r.Take(2)
	s.front.SetFault(nil)
	if copies[0].ID != copies[1].ID {
		t.Errorf("the copies have the IDs %q and %q", copies[0].ID, copies[1].ID)
	}
	r.Settle(acked, copies...)
	s.awaitCount(0)
	r.Drain()
}

func TestAHandleThatHasExpiredIsNoOutage(t *testing.T) {
	t.Parallel()
	s := newStream(t, "")
	s.config.VisibilityTimeout = 2 * time.Second
	s.front.SetFault((&partialFault{action: "ChangeMessageVisibilityBatch", code: "InvalidParameterValue"}).answer)
	s.publish("held for 12 hours")
	r := s.open()
	copies := r.Take(2)
	_, err := r.Backlog()
	must(t, err)
	r.Settle(acked, copies...)
	s.awaitCount(0)
}
