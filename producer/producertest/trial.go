package producertest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/producer"
)

// promptly is how soon a cancelled Poll, or a Close, must return. It is well inside the default stop timeout.
const promptly = 15 * time.Second

var (
	clean    = producer.Outcome{Acked: 1}
	failed   = producer.Outcome{Acked: 1, Failed: 1}
	unseen   = producer.Outcome{}
	rejected = producer.Outcome{Acked: 1, Rejected: 1, Reason: "refused by the test"}
)

// A trial drives one producer as the core would. Messages are known by their bodies. A broken expectation unwinds the
// check by a panic, so that checks read as plain steps.
type trial struct {
	Broker
	ctx    context.Context
	tag    goroutineTag
	source producer.Producer
	held   []*producer.Message // polled and not yet advanced, in order
	ids    map[string]string   // by body

	deliveries map[string]int               // by body
	polledAs   map[*producer.Message]polled // what each held message was when Poll returned it
	replaceIDs bool
	scope      *producer.Scope // of the source's last Backlog
}

type polled struct{ id, body string }

func newTrial(ctx context.Context, broker Broker, tag goroutineTag) *trial {
	return &trial{
		Broker: broker, ctx: ctx, tag: tag,
		ids: map[string]string{}, deliveries: map[string]int{}, polledAs: map[*producer.Message]polled{},
	}
}

// openSecond returns a trial of another member of the same group.
func (t *trial) openSecond() *trial {
	other := newTrial(t.ctx, t.Broker, t.tag)
	other.open()
	return other
}

type violation struct{ error }

func failf(format string, args ...any) { panic(violation{fmt.Errorf(format, args...)}) }

// A skipError ends a check that does not apply to the producer.
type skipError struct{ reason string }

func (s skipError) Error() string { return s.reason }

func skip(reason string) { panic(violation{skipError{reason}}) }

func must(what string, err error) {
	if err != nil {
		failf("%s: %w", what, err)
	}
}

// A sourceError is an error that a method of the producer has returned. It fails a check, unless that has caused a
// fault.
type sourceError struct{ error }

func mustSucceed(method string, err error) {
	if err != nil {
		panic(violation{sourceError{fmt.Errorf("%s: %w", method, err)}})
	}
}

// explain puts the likely cause before the error of a check. It must be deferred.
func explain(cause string) {
	switch recovered := recover().(type) {
	case nil:
	case violation:
		failf("%s: %w", cause, recovered.error)
	default:
		panic(recovered)
	}
}

func (c check) run(ctx context.Context, broker Broker) (err error) {
	if broker.Open == nil || broker.Publish == nil {
		return errors.New("the Broker needs Open and Publish")
	}
	t := newTrial(ctx, broker.withDefaults(), newGoroutineTag())
	err = catch(func() { c.steps(t) })
	closeErr := catch(t.close)
	if _, skipped := errors.AsType[skipError](err); skipped && closeErr != nil {
		return closeErr
	}
	return errors.Join(err, closeErr)
}

func catch(steps func()) (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case violation:
			err = cause.error
		default:
			panic(cause)
		}
	}()
	steps()
	return nil
}

// call runs a method of the producer with a context that lasts for timeout, and fails if it overstays that by much.
func (t *trial) call(what string, timeout time.Duration, method func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(t.ctx, timeout)
	defer cancel()
	result := make(chan error, 1)
	go t.tag.do(func() { result <- contain.Call(func() error { return method(ctx) }) })
	overdue := time.NewTimer(timeout + promptly)
	defer overdue.Stop()
	select {
	case err := <-result:
		if err != nil && ctx.Err() != nil {
			return fmt.Errorf("%w: %w", ctx.Err(), err)
		}
		return err
	case <-overdue.C:
		failf("%s ignored the end of its context for %v", what, promptly)
		return nil
	}
}

func (t *trial) open() {
	var source producer.Source
	mustSucceed("open", t.call("the opener", t.Patience, func(ctx context.Context) (err error) {
		source, err = t.Open(ctx)
		return err
	}))
	var ok bool
	if t.source, ok = source.(producer.Producer); !ok {
		failf("the opener returned %T, which is not a producer.Producer", source)
	}
}

func (t *trial) close() {
	source := t.source
	t.source, t.held, t.scope = nil, nil, nil
	if source != nil {
		mustSucceed("Close", t.call("Close", promptly, source.Close))
	}
}

func (t *trial) restart() {
	t.close()
	t.open()
}

func body(name string) string { return fmt.Sprintf(`{"name":%q}`, name) }

func bodies(names ...string) []string {
	all := make([]string, len(names))
	for i, name := range names {
		all[i] = body(name)
	}
	return all
}

func (t *trial) publish(bodies ...string) {
	messages := make([]*producer.Message, len(bodies))
	for i, body := range bodies {
		messages[i] = &producer.Message{Body: []byte(body)}
	}
	t.publishMessages(messages...)
}

func (t *trial) publishMessages(messages ...*producer.Message) {
	t.useHook("Publish", func(ctx context.Context) error { return t.Publish(ctx, messages) })
}

// poll polls once, and returns nothing if the wait runs out.
func (t *trial) poll(wait time.Duration) []*producer.Message {
	var batch []*producer.Message
	source := t.source
	err := t.call("Poll", wait, func(ctx context.Context) (err error) {
		batch, err = source.Poll(ctx)
		return err
	})
	if errors.Is(err, context.DeadlineExceeded) {
		return nil
	}
	mustSucceed("Poll", err)
	for _, m := range batch {
		if m == nil || m.ID == "" {
			failf("Poll returned a message that is nil or has no ID")
		}
		t.deliveries[string(m.Body)]++
		t.polledAs[m] = polled{m.ID, string(m.Body)}
		if t.replaceIDs {
			m.ID = "replaced"
		}
	}
	t.held = append(t.held, batch...)
	return batch
}

// watch polls for a time and calls visit with each message, until visit returns true. It reports whether it did.
func (t *trial) watch(period time.Duration, visit func(*producer.Message) bool) bool {
	for deadline := time.Now().Add(period); time.Now().Before(deadline); {
		must("the test", t.ctx.Err())
		done := false
		for _, m := range t.poll(time.Until(deadline)) {
			done = visit(m) || done
		}
		if done {
			return true
		}
	}
	return false
}

// expect polls until each of the bodies has come, and checks that they keep their IDs. Others may come too.
func (t *trial) expect(why string, bodies ...string) { t.expectEach(why, bodies, func() {}) }

// expectEach is expect, and calls onMessage for each message that comes.
func (t *trial) expectEach(why string, bodies []string, onMessage func()) {
	missing := slices.Clone(bodies)
	arrived := t.watch(t.Patience, func(m *producer.Message) bool {
		onMessage()
		id := t.polledAs[m].id
		if earlier, seen := t.ids[string(m.Body)]; seen && earlier != id {
			failf("%.80q came with ID %q and then with ID %q", m.Body, earlier, id)
		}
		t.ids[string(m.Body)] = id
		missing = slices.DeleteFunc(missing, func(body string) bool { return body == string(m.Body) })
		return len(missing) == 0
	})
	if !arrived {
		failf("%s: %.80q did not come within %v", why, missing, t.Patience)
	}
}

// verdicts gives outcomes by body. Any other message is clean.
type verdicts map[string]producer.Outcome

func (v verdicts) of(m *producer.Message) producer.Settled {
	if outcome, given := v[string(m.Body)]; given {
		return producer.Settled{Message: m, Outcome: outcome}
	}
	return producer.Settled{Message: m, Outcome: clean}
}

// settle advances the held messages in order, each in a batch of its own.
func (t *trial) settle(outcomes verdicts) {
	for _, m := range t.held {
		t.advance(outcomes.of(m))
	}
	t.held = nil
}

// settleByLane is settle with one batch for each lane.
func (t *trial) settleByLane(outcomes verdicts) {
	t.checkHeld()
	for _, batch := range batchesByLane(t.held, outcomes) {
		t.advance(batch...)
	}
	t.held = nil
}

func batchesByLane(messages []*producer.Message, outcomes verdicts) map[string][]producer.Settled {
	batches := map[string][]producer.Settled{}
	for _, m := range messages {
		batches[m.Lane] = append(batches[m.Lane], outcomes.of(m))
	}
	return batches
}

func (t *trial) advance(batch ...producer.Settled) { t.advanceWithin(t.Patience, batch) }

func (t *trial) advanceWithin(timeout time.Duration, batch []producer.Settled) {
	source, lent := t.source, slices.Clone(batch)
	err := t.call("Advance", timeout, func(ctx context.Context) error { return source.Advance(ctx, lent) })
	mustSucceed("Advance", err)
	// The core reuses the slice. A producer that has kept it now finds outcomes that mean "redeliver".
	for i := range lent {
		lent[i].Outcome = unseen
	}
}

// checkHeld notices a source that reads later messages into the memory of earlier ones.
func (t *trial) checkHeld() {
	for _, m := range t.held {
		if was := t.polledAs[m].body; was != string(m.Body) {
			failf("the body %.80q became %.80q after Poll had returned it", was, m.Body)
		}
	}
}

func (t *trial) deadLetters() (bodies [][]byte) {
	t.useHook("DeadLetters", func(ctx context.Context) (err error) {
		bodies, err = t.DeadLetters(ctx)
		return err
	})
	return bodies
}

// useHook calls one of the Broker's functions.
func (t *trial) useHook(name string, hook func(context.Context) error) {
	ctx, cancel := context.WithTimeout(t.ctx, t.Patience)
	defer cancel()
	must(name, hook(ctx))
}

// expectGone checks that none of the bodies comes again, before a restart or after one. A marker sent after the restart
// shows that the new source was really receiving.
func (t *trial) expectGone(why string, bodies ...string) {
	marker, marked := body("marker"), false
	visit := func(m *producer.Message) bool {
		if slices.Contains(bodies, string(m.Body)) {
			failf("%s: %.80q came again", why, m.Body)
		}
		first := !marked && string(m.Body) == marker
		marked = marked || first
		return first
	}
	t.watch(t.Quiet, visit)
	t.restart()
	t.publish(marker)
	if !t.watch(t.Patience, visit) {
		failf("a message published after a restart did not come within %v", t.Patience)
	}
	t.settle(nil)
	t.watch(t.Quiet+t.Lease, visit)
}

// eventually polls a condition, which says what is still wrong, for as long as the trial's patience.
func (t *trial) eventually(wrong func() string) {
	for deadline := time.Now().Add(t.Patience); ; time.Sleep(20 * time.Millisecond) {
		complaint := wrong()
		if complaint == "" {
			return
		}
		if time.Now().After(deadline) {
			failf("after %v, %s", t.Patience, complaint)
		}
	}
}
