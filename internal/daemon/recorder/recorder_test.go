package recorder

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/bits"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
	"unicode/utf8"
	"weak"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/task"
	"github.com/triggerd/triggerd/triggers"
)

const secret = "hunter2-hunter2"

var hide = strings.NewReplacer(secret, "***").Replace

// A rig plays the daemon's part for the stream "s".
type rig struct {
	*Recorder
	sent int
}

func newRig() *rig { return &rig{Recorder: New(hide)} }

func (r *rig) nextSecond() { r.Tick() }

func (r *rig) receive(n int, body string) []*producer.Message {
	batch, shared := make([]*producer.Message, n), []byte(body)
	for i := range batch {
		r.sent++
		batch[i] = &producer.Message{ID: "m" + strconv.Itoa(r.sent), Body: shared}
	}
	r.Received("s", batch)
	return batch
}

func (r *rig) handle(m *producer.Message, trigger string, result triggers.Result, reason string) {
	r.Handled(triggers.Handling{
		Stream: "s", Trigger: trigger, Message: m, Received: time.Now(), Result: result, Reason: reason,
	})
}

func (r *rig) fire(m *producer.Message, trigger string) persist.Event {
	r.handle(m, trigger, triggers.Fired, "")
	e := persist.Event{ID: persist.EventID("s", m.ID, trigger, 0), Stream: "s", Trigger: trigger, MessageID: m.ID}
	r.store(e)
	return e
}

func (r *rig) store(events ...persist.Event) {
	r.Committed(persist.Commit{Batch: persist.Batch{Events: events}})
}

func (r *rig) settle(outcome producer.Outcome, err error, batch ...*producer.Message) {
	settled := make([]producer.Settled, len(batch))
	for i, m := range batch {
		settled[i] = producer.Settled{Message: m, Outcome: outcome}
	}
	r.Advanced("s", settled, err)
}

func (r *rig) ack(batch ...*producer.Message) { r.settle(producer.Outcome{Acked: 1}, nil, batch...) }

func (r *rig) attempt(sinkName string, e persist.Event, errs ...error) {
	r.Attempted(sink.Attempt{Sink: sinkName, Events: []persist.Event{e}, Errs: errs})
}

// want checks the timelines that a query finds, each written as its ID and then its steps.
func (r *rig) want(t *testing.T, q Query, want ...string) {
	t.Helper()
	var got []string
	for _, timeline := range r.Timelines(q) {
		var steps []string
		for _, s := range timeline.Steps {
			text := fmt.Sprintf("%s %s %s %s", s.Kind, s.Trigger, s.Sink, s.Detail)
			if s.Task != nil {
				text += fmt.Sprint(*s.Task)
			}
			if s.Repeats > 0 {
				text += fmt.Sprintf(" +%d", s.Repeats)
			}
			steps = append(steps, strings.Join(strings.Fields(text), " "))
		}
		got = append(got, timeline.MessageID+": "+strings.Join(steps, ", "))
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%+v (-want +got):\n%s", q, diff)
	}
}

func TestATimelineFollowsAMessageThroughATaskToTheNextSink(t *testing.T) {
	r := newRig()
	batch := r.receive(2, "{}")
	event := r.fire(batch[0], "big")
	r.ack(batch...)
	r.Ran("report", []persist.Event{event}, task.Result{Stdout: []byte("done"), Stderr: []byte(secret)})
	r.attempt("report", event)
	output := persist.Event{
		ID: persist.ID{1}, Trigger: "sink:report", MessageID: "task/" + event.ID.String() + "/#1", Data: []byte(`"done"`),
	}
	r.store(output)
	for range 100 {
		r.attempt("ops", output, errors.New("refused "+secret))
	}
	r.attempt("ops", output)

	r.want(t, Query{}, "m2: received, acknowledged",
		`m1: received, fired big, stored big, acknowledged, task big report {0 done ***}, delivered big report, `+
			`output report "done", undelivered sink:report ops refused *** +99, delivered sink:report ops`)
}

func TestTroubleIsRecordedWithItsReason(t *testing.T) {
	r := newRig()
	batch := r.receive(4, "{}")
	r.handle(batch[0], "t", triggers.Crashed, "boom")
	r.handle(batch[0], "t", triggers.Parked, "restarting")
	r.handle(batch[1], "t", triggers.Rejected, "no such overload")
	r.Committed(persist.Commit{Batch: persist.Batch{
		Parked:      []persist.Parked{{Stream: "s", Trigger: "t", MessageID: "m1"}},
		DeadLetters: []persist.DeadLetter{{Stream: "s", Trigger: "t", MessageID: "m2", Reason: "no such overload"}},
	}})
	r.settle(producer.Outcome{Acked: 2, Failed: 1}, nil, batch[2])
	r.Received("s", batch[2:3])
	r.ack(batch[2])
	r.settle(producer.Outcome{Acked: 1}, errors.New("rebalancing"), batch[3])

	r.want(t, Query{},
		"m4: received, unacknowledged rebalancing",
		"m3: received, unacknowledged 1 of 3 triggers did not finish with it, received, acknowledged",
		"m2: received, rejected t no such overload, dead_lettered t no such overload",
		"m1: received, crashed t boom, parked t restarting, stored t a parked copy")
}

func TestWhatNoRecordedMessageCausedGetsItsOwnTimeline(t *testing.T) {
	r := newRig()
	old := func(id string) persist.Event { return persist.Event{Stream: "s", Trigger: "t", MessageID: id} }
	r.store(persist.Event{Stream: "s", Trigger: "quiet", MessageID: "timer/a/1", Time: time.Now()})
	r.store(persist.Event{Trigger: "nightly", MessageID: "tick", Time: time.Now()}, old("unsampled"))
	r.attempt("ops", old("routine"))
	r.attempt("ops", old("refused"), errors.New("400"))
	r.Ran("report", []persist.Event{old("first"), old("second")}, task.Result{ExitCode: -1, Err: task.ErrTimeout})
	r.Committed(persist.Commit{Batch: persist.Batch{
		DeadLetters: []persist.DeadLetter{{Stream: "s", MessageID: "garbled", Reason: "not JSON"}},
	}})

	r.want(t, Query{}, "garbled: dead_lettered not JSON", "first: task t report timed out{-1 }",
		"refused: undelivered t ops 400", "routine: delivered t ops",
		"tick: fired nightly, stored nightly", "timer/a/1: fired quiet, stored quiet")
}

func TestQueries(t *testing.T) {
	r := newRig()
	event := r.fire(r.receive(1, `{"tenant":"ACME"}`)[0], "a")
	r.handle(r.receive(1, "{}")[0], "ab", triggers.Rejected, "Overflow")
	r.Received("other", []*producer.Message{{ID: "m1", Headers: []producer.Header{{Name: "h", Value: []byte("trace7")}}}})

	first, second, other := "m1: received, fired a, stored a", "m2: received, rejected ab Overflow", "m1: received"
	r.want(t, Query{Limit: 2}, other, second)
	r.want(t, Query{Stream: "s"}, second, first)
	r.want(t, Query{Trigger: "a"}, first)
	r.want(t, Query{Text: "Acme"}, first)
	r.want(t, Query{Text: event.ID.String()}, first)
	r.want(t, Query{Text: "overflow"}, second)
	r.want(t, Query{Text: "trace7"}, other)
	r.want(t, Query{Stream: "other", Text: "acme"})
}

func TestListsAreNeverNull(t *testing.T) {
	r := newRig()
	empty := []any{r.Timelines(Query{})}
	r.receive(1, "")
	r.nextSecond()
	if text, err := json.Marshal([]any{empty, r.Timelines(Query{})}); err != nil ||
		strings.Contains(string(text), "null") {
		t.Errorf("got %s, %v", text, err)
	}
}

func TestLightTrafficIsRecordedWholeAndHeavyIsSampled(t *testing.T) {
	r := newRig()
	for range 15 {
		r.receive(bucketRate, "light")
		r.nextSecond()
	}
	if got := len(r.Timelines(Query{})); got != 15*bucketRate {
		t.Errorf("recorded %d of %d messages in light traffic", got, 15*bucketRate)
	}

	r = newRig()
	r.receive(10_000, "heavy")
	r.nextSecond()
	batch := r.receive(10_000, "heavy")
	r.Received("quiet", batch[:1])
	if got, want := len(r.Timelines(Query{})), bucketBurst+bucketRate+1; got != want {
		t.Errorf("recorded %d messages in heavy traffic, want %d", got, want)
	}

	received := time.Now().Add(-time.Minute)
	r.Handled(triggers.Handling{
		Stream: "s", Trigger: "t", Message: batch[9999], Received: received, Result: triggers.Fired,
	})
	r.ack(batch...)
	r.want(t, Query{Trigger: "t"}, "m20000: received, fired t, acknowledged")
	if got := r.Timelines(Query{Trigger: "t"})[0]; !got.Time.Equal(received) || !got.Partial {
		t.Errorf("a message that was picked up when it fired has time %v and partial %t", got.Time, got.Partial)
	}
}

func TestUneventfulMessagesEvictNoOthers(t *testing.T) {
	r := newRig()
	r.fire(r.receive(1, "{}")[0], "t")
	for range 200 {
		r.ack(r.receive(bucketRate, "{}")...)
		r.nextSecond()
	}
	r.want(t, Query{Trigger: "t"}, "m1: received, fired t, stored t")
	if all := r.Timelines(Query{}); len(all) > uneventfulLimit.entries+1 || all[0].MessageID != "m10001" {
		t.Errorf("holds %d timelines, of which the newest is %s", len(all), all[0].MessageID)
	}
}

func TestBusyTriggersCrowdOutNoRareOne(t *testing.T) {
	for _, busyTriggers := range []int{1, 200} {
		r := newRig()
		for second := range 80 {
			batch := r.receive(203, "{}")
			for i, m := range batch[:200] {
				r.fire(m, "busy"+strconv.Itoa(i%busyTriggers))
			}
			if second == 20 || second == 45 {
				r.fire(batch[200], "rare")
				r.handle(batch[201], "busy0", triggers.Crashed, "boom")
			}
			if second >= 70 && busyTriggers == 1 {
				r.fire(batch[202], "steady")
			}
			r.nextSecond()
		}
		count := func(q Query) int { return len(r.Timelines(q)) }
		if rare, crashes := count(Query{Trigger: "rare"}), count(Query{Text: "boom"}); rare != 2 || crashes != 2 {
			t.Errorf("beside %d busy triggers, kept %d of 2 rare firings and %d of 2 crashes", busyTriggers, rare, crashes)
		}
		if steady := count(Query{Trigger: "steady"}); busyTriggers == 1 && steady != 10 {
			t.Errorf("kept %d of a steady trigger's 10 firings", steady)
		}
		if all := count(Query{}); all > uneventfulLimit.entries+eventfulLimit.entries {
			t.Errorf("holds %d timelines", all)
		}
	}
}

func TestAWideFanOutLeavesRoomForTheAcknowledgement(t *testing.T) {
	r := newRig()
	m := r.receive(1, "{}")[0]
	for i := range 1000 {
		r.fire(m, strconv.Itoa(i))
	}
	r.ack(m)
	got := r.Timelines(Query{})[0]
	if last := got.Steps[len(got.Steps)-1]; last.Kind != Acknowledged || got.Omitted != 2*(1000-maxStepsOfAKind) {
		t.Errorf("the last of %d steps is %s, with %d omitted", len(got.Steps), last.Kind, got.Omitted)
	}
}

func TestMemoryIsBounded(t *testing.T) {
	heap := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	before, r, big := heap(), &rig{Recorder: New(func(text string) string { return text })}, strings.Repeat("x", 20_000)
	for range 100 {
		for i, m := range r.receive(bucketRate, big) {
			if i%3 > 0 {
				r.Ran("report", []persist.Event{r.fire(m, "t")}, task.Result{Stdout: m.Body, Stderr: m.Body})
			}
		}
		r.nextSecond()
	}
	limit := uneventfulLimit.bytes + eventfulLimit.bytes
	if grown := heap() - before; grown > limit*3/2 || grown < limit/2 {
		t.Errorf("the heap grew by %d bytes, with a limit of %d", grown, limit)
	}

	keys, inFilter := 0, 0
	for _, e := range r.buffer.entries {
		keys += len(e.keys)
	}
	for i := range r.buffer.filter {
		inFilter += bits.OnesCount64(r.buffer.filter[i].Load())
	}
	if len(r.buffer.index) != keys || inFilter > 4*keys {
		t.Errorf("timelines have %d keys, the index %d, and the filter %d bits", keys, len(r.buffer.index), inFilter)
	}
}

func TestNoMessageIsKeptAlive(t *testing.T) {
	r := newRig()
	m := &producer.Message{ID: "m", Body: make([]byte, 1000), Headers: []producer.Header{{Value: make([]byte, 100)}}}
	message, body, header := weak.Make(m), weak.Make(&m.Body[0]), weak.Make(&m.Headers[0].Value[0])
	r.Received("s", []*producer.Message{m})
	r.fire(m, "t")
	r.ack(m)
	runtime.GC()
	if message.Value() != nil || body.Value() != nil || header.Value() != nil {
		t.Error("the recorder holds on to a message or its bytes")
	}
	r.want(t, Query{}, "m: received, fired t, stored t, acknowledged")
}

func TestNoCutExposesPartOfASecretOrOfACharacter(t *testing.T) {
	text := strings.Repeat("é世", 5) + secret + "😀 " + secret + strings.Repeat("é", 9)
	whole := hide(text)
	for limit := 4; limit < len(text); limit++ {
		start := strings.TrimSuffix(head(hide, text, limit), ellipsis)
		end := strings.TrimPrefix(tail(hide, []byte(text), limit), ellipsis)
		plain := strings.TrimSuffix(clip(text, limit), ellipsis)
		if !strings.HasPrefix(whole, start) || !strings.HasSuffix(whole, end) || !strings.HasPrefix(text, plain) ||
			!utf8.ValidString(start+end+plain) || start == "" || end == "" || len(plain) <= limit-utf8.UTFMax {
			t.Errorf("at %d bytes: head %q, tail %q, clip %q", limit, start, end, plain)
		}
	}
}

func TestHooksAndReadersMayOverlap(t *testing.T) {
	shared := New(hide)
	var group sync.WaitGroup
	for worker := range 3 {
		group.Go(func() {
			r := &rig{Recorder: shared, sent: worker * 1e6}
			for range 40 {
				for _, m := range r.receive(30, "{}") {
					event := r.fire(m, "t")
					r.attempt("ops", event, errors.New("down"))
					r.attempt("ops", event, errors.New("down"))
					r.ack(m)
				}
				r.nextSecond()
				for _, timeline := range r.Timelines(Query{Text: "down", Limit: 20}) {
					if timeline.Steps[0].Time.After(timeline.Steps[len(timeline.Steps)-1].Time) {
						t.Errorf("steps out of order: %+v", timeline)
					}
				}
			}
		})
	}
	group.Wait()
}
