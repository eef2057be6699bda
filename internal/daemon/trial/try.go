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

// maxAnswerBytes ends a list of results early, as each may repeat the whole message.
const maxAnswerBytes = 4 << 20

// A Question asks what some triggers of one stream would do with a message.
type Question struct {
	Stream   config.Stream
	Triggers []*config.Trigger
	// Message is given an ID and a time.
	Message *producer.Message
	// Limit is the most results to list.
	Limit int
}

// An Answer is what would come of a message. Its JSON names are part of the API.
type Answer struct {
	// Refused says why the stream would make a dead letter of it. No trigger then sees it.
	Refused string `json:"refused,omitempty"`
	// Total counts the triggers that were tried, and Fired those that fired, whether they are listed or not.
	Total int `json:"total"`
	Fired int `json:"fired"`
	// Results are in the order of the outcomes, and then by name.
	Results []Verdict `json:"results"`
}

// A Verdict is what one trigger would do.
type Verdict struct {
	Trigger string  `json:"trigger"`
	Outcome Outcome `json:"outcome"`
	// Reason has a line for each term at fault.
	Reason string            `json:"reason"`
	Events []json.RawMessage `json:"events"`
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
	q.Triggers = slices.Clone(q.Triggers)
	for i, t := range q.Triggers {
		if q.Triggers[i], err = t.Spare(); err != nil {
			return answer, err
		}
	}
	woken, err := q.woken()
	if err != nil {
		return answer, err
	}
	byOutcome := map[Outcome][]*config.Trigger{}
	for i, t := range q.Triggers {
		verdict := Verdict{Outcome: Passed}
		if woken[i] {
			if verdict, err = q.judge(ctx, t); err != nil {
				return answer, err
			}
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
		verdict, err := q.judge(ctx, ordered[i])
		if err != nil {
			return answer, err
		}
		if verdict.Outcome == Passed {
			verdict.Reason = q.explain(ordered[i])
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

// screen has the stream's own checks look at the message, and gives it its identity.
func (q *Question) screen(ctx context.Context) (refusal string, err error) {
	stream := q.Stream.Unopened()
	// A stream with no triggers is not read.
	stream.Triggers["reader"] = triggers.Func(func(context.Context, *triggers.Call) error { return nil })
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

// woken says for each trigger whether its route holds the message.
func (q *Question) woken() ([]bool, error) {
	routes, woken := make([]route.Route, len(q.Triggers)), make([]bool, len(q.Triggers))
	for i, t := range q.Triggers {
		if routed, ok := t.Trigger.(triggers.Routed); ok {
			routes[i] = routed.Route(q.Stream.Format)
		}
	}
	positions, err := route.NewIndex(routes).Match(nil, q.Message)
	for _, i := range positions {
		woken[i] = true
	}
	return woken, err
}

// judge leaves out why a trigger passed.
func (q *Question) judge(ctx context.Context, t *config.Trigger) (Verdict, error) {
	call := &triggers.Call{Message: q.Message, Trigger: t.Name, Stream: q.Stream.Name, Format: q.Stream.Format}
	err := contain.Call(func() error { return t.Trigger.Handle(ctx, call) })
	if err := cmp.Or(err, ctx.Err()); err != nil {
		return Verdict{}, fmt.Errorf("trigger %q: %w", t.Name, err)
	}
	v := Verdict{Trigger: t.Name, Outcome: Passed, Events: []json.RawMessage{}}
	for _, event := range call.Fired() {
		v.Outcome, v.Events = Fired, append(v.Events, event.Data)
	}
	_, keepsState := t.Trigger.(triggers.Timed)
	if reason, rejected := call.Rejection(); rejected {
		v.Outcome, v.Reason = Rejected, reason
	} else if v.Outcome == Passed && keepsState && q.explain(t) == "" {
		v.Outcome, v.Reason = Tracked, "it matches, and what fires depends on the messages before and after it"
	}
	return v, nil
}

func (q *Question) explain(t *config.Trigger) string {
	var lines []string
	in := expr.Input{Message: q.Message, Stream: q.Stream.Name, Format: expr.FormatOf(q.Stream.Format)}
	for _, reason := range t.Selection.Explain(in) {
		lines = append(lines, reason.String())
	}
	return strings.Join(lines, "\n")
}
