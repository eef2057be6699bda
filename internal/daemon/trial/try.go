package trial

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers"
)

const (
	// maxAnswerBytes ends a list of results early, as each may repeat the whole message.
	maxAnswerBytes = 4 << 20
	// maxCalls bounds the work of many parts for many triggers.
	maxCalls = 2_000_000
)

// A Question asks what some triggers of one stream would do with a message.
type Question struct {
	Stream   config.Stream
	Triggers []*config.Trigger
	// Message is given an ID and a time. With a Parent, it is a part, and is not split again.
	Message *producer.Message
	// Encoded is set if it has yet to pass the stream's decoder.
	Encoded bool
	// Limit is the most results to list.
	Limit int

	seen []*producer.Message // what the triggers get for Message
}

// An Answer is what would come of a message. Its JSON names are part of the API.
type Answer struct {
	// Refused says why the stream would make a dead letter of it. No trigger then sees it.
	Refused string `json:"refused,omitempty"`
	// Parts counts those that the message was split into. It is nil if the stream does not split.
	Parts *int `json:"parts,omitempty"`
	// Total counts the triggers that were tried, and Fired those that fired, whether they are listed or not.
	Total int `json:"total"`
	Fired int `json:"fired"`
	// Results are in the order of the outcomes, and then by name.
	Results []Verdict `json:"results"`
}

// A Verdict is what one trigger would do. For a message that is split, it sums up the parts.
type Verdict struct {
	Trigger string  `json:"trigger"`
	Outcome Outcome `json:"outcome"`
	// Reason has a line for each term at fault.
	Reason string            `json:"reason"`
	Events []json.RawMessage `json:"events"`
	// Warnings are the trigger's, whatever the message.
	Warnings []string `json:"warnings,omitempty"`
}

// An Outcome sums up a verdict.
type Outcome string

// The outcomes.
const (
	Fired    Outcome = "fired"
	Rejected Outcome = "rejected" // the message would become a dead letter of the trigger
	Tracked  Outcome = "tracked"  // a trigger with state would take note of it, and fire nothing at the time
	Passed   Outcome = "passed"
)

var outcomes = []Outcome{Fired, Rejected, Tracked, Passed}

// Try puts a message to triggers as if it were the first that they saw. They may be running meanwhile, because it
// calls their spares, each time with a new [triggers.Call] and so with no state.
func Try(ctx context.Context, q Question) (Answer, error) {
	answer := Answer{Results: []Verdict{}}
	var err error
	if answer.Refused, err = q.screen(ctx); err != nil || answer.Refused != "" {
		return answer, err
	}
	if q.Stream.Split != nil && q.Message.Parent == nil {
		answer.Parts = new(len(q.seen))
	}
	q.Triggers = slices.Clone(q.Triggers)
	for i, t := range q.Triggers {
		if q.Triggers[i], err = t.Spare(); err != nil {
			return answer, err
		}
	}
	woken, err := q.woken(ctx)
	if err != nil {
		return answer, err
	}
	byOutcome := map[Outcome][]*config.Trigger{}
	for i, t := range q.Triggers {
		verdict, err := q.judge(ctx, t, woken[i], false)
		if err != nil {
			return answer, err
		}
		byOutcome[verdict.Outcome] = append(byOutcome[verdict.Outcome], t)
	}
	answer.Total, answer.Fired = len(q.Triggers), len(byOutcome[Fired])

	// Only those that are listed are worth the memory of their events, and the time to explain them.
	var ordered []*config.Trigger
	for _, outcome := range outcomes {
		slices.SortFunc(byOutcome[outcome], func(a, b *config.Trigger) int { return cmp.Compare(a.Name, b.Name) })
		ordered = append(ordered, byOutcome[outcome]...)
	}
	for i, size := 0, 0; i < min(len(ordered), q.Limit) && size < maxAnswerBytes; i++ {
		verdict, err := q.judge(ctx, ordered[i], q.seen, true)
		if err != nil {
			return answer, err
		}
		answer.Results, size = append(answer.Results, verdict), size+verdict.size()
	}
	return answer, nil
}

func (v *Verdict) size() int {
	size := len(v.Reason)
	for _, data := range v.Events {
		size += len(data)
	}
	return size
}

// screen has the stream decode, check and split the message, and sets seen.
func (q *Question) screen(ctx context.Context) (refusal string, err error) {
	stream := simulated(q.Stream)
	// A stream with no triggers is not read.
	stream.Triggers["reader"] = triggers.Func(func(_ context.Context, call *triggers.Call) error {
		q.seen = append(q.seen, call.Message)
		return nil
	})
	markDecoded(q.Message, q.Encoded)
	simulation, err := triggers.NewSimulation(ctx,
		triggers.Config{Streams: map[string]triggers.Stream{q.Stream.Name: stream}}, time.Now())
	if err == nil {
		err = simulation.Deliver(ctx, q.Stream.Name, q.Message)
	}
	if err != nil || len(simulation.DeadLetters()) == 0 {
		return "", err
	}
	return simulation.DeadLetters()[0].Reason, nil
}

// woken lists for each trigger the messages that its route holds.
func (q *Question) woken(ctx context.Context) ([][]*producer.Message, error) {
	routes, woken := make([]route.Route, len(q.Triggers)), make([][]*producer.Message, len(q.Triggers))
	for i, t := range q.Triggers {
		if routed, ok := t.Trigger.(triggers.Routed); ok {
			routes[i] = routed.Route(q.Stream.Format)
		}
	}
	index, calls := route.NewIndex(routes), 0
	for _, m := range q.seen {
		positions, err := index.Match(nil, m)
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return nil, err
		}
		calls += len(positions)
		if calls > maxCalls {
			return nil, fmt.Errorf("its parts would need more than %d calls of triggers", maxCalls)
		}
		for _, i := range positions {
			woken[i] = append(woken[i], m)
		}
	}
	return woken, nil
}

// judge gives the first outcome, in their order, that any of the messages has. Why a trigger passed takes time to find,
// and is left out unless explained is set.
func (q *Question) judge(
	ctx context.Context, t *config.Trigger, messages []*producer.Message, explained bool,
) (Verdict, error) {
	sum := Verdict{Trigger: t.Name, Outcome: Passed, Events: []json.RawMessage{}}
	var reasons []string
	if len(q.seen) == 0 {
		reasons = append(reasons, "the stream splits the message into no parts")
	}
	size := 0
	for i, m := range messages {
		v, err := q.judgeOne(ctx, t, m)
		if err != nil {
			return Verdict{}, err
		}
		if slices.Index(outcomes, v.Outcome) < slices.Index(outcomes, sum.Outcome) {
			sum.Outcome = v.Outcome
		}
		if !explained || size >= maxAnswerBytes {
			continue
		}
		sum.Events, size = append(sum.Events, v.Events...), size+v.size()
		if v.Outcome == Passed && len(reasons) < mostListed {
			v.Reason = q.explain(t, m)
		}
		if v.Reason != "" && m.Parent != nil && q.Message.Parent == nil {
			v.Reason = fmt.Sprintf("part %d: %s", i, v.Reason)
		}
		if v.Reason != "" && len(reasons) < mostListed {
			reasons = append(reasons, v.Reason)
		}
	}
	sum.Reason, sum.Warnings = strings.Join(reasons, "\n"), t.Warnings
	return sum, nil
}

// judgeOne leaves out why a trigger passed.
func (q *Question) judgeOne(ctx context.Context, t *config.Trigger, m *producer.Message) (Verdict, error) {
	call := &triggers.Call{Message: m, Trigger: t.Name, Stream: q.Stream.Name, Format: q.Stream.Format}
	err := contain.Call(func() error { return t.Trigger.Handle(ctx, call) })
	if err := cmp.Or(err, ctx.Err()); err != nil {
		return Verdict{}, fmt.Errorf("trigger %q: %w", t.Name, err)
	}
	v := Verdict{Outcome: Passed}
	for _, event := range call.Fired() {
		v.Outcome, v.Events = Fired, append(v.Events, event.Data)
	}
	_, keepsState := t.Trigger.(triggers.Timed)
	if reason, rejected := call.Rejection(); rejected {
		v.Outcome, v.Reason = Rejected, reason
	} else if v.Outcome == Passed && keepsState && q.explain(t, m) == "" {
		v.Outcome, v.Reason = Tracked, "it matches, and what fires depends on the messages before and after it"
	}
	return v, nil
}

func (q *Question) explain(t *config.Trigger, m *producer.Message) string {
	var lines []string
	in := expr.Input{Message: m, Stream: q.Stream.Name, Format: expr.FormatOf(q.Stream.Format)}
	for _, reason := range t.Selection().Explain(in) {
		lines = append(lines, reason.String())
	}
	return strings.Join(lines, "\n")
}
