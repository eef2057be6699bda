// Package trial runs the cases of a test file on a simulation of the triggers, compares what comes of them with what
// they expect, and reports the difference.
package trial

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
)

// A Result is what came of one case.
type Result struct {
	test            config.Case
	triggers        []config.Trigger // those that ran
	streams         map[string]triggers.Stream
	deliveries      []delivery
	events, letters comparison
}

// A row is an event or a dead letter.
type row struct {
	trigger, stream, key string
	messageID            string // empty if no message caused it
	at                   time.Duration
	data                 []byte // nil for a dead letter
	reason               string
}

// A delivery is a sample, or one of its parts, as the triggers saw it, and the rows that it caused at once.
type delivery struct {
	config.Sample
	message         *producer.Message
	copyOf          string // the place of an earlier message with its ID
	isEmpty         bool   // it was split into nothing
	events, letters []row
}

// Run runs a case from no state. An error means that it could not be run to its end.
func Run(ctx context.Context, c *config.Config, test config.Case) (*Result, error) {
	r := &Result{test: test}
	chosen, err := r.chooseTriggers(c)
	if err != nil {
		return nil, err
	}
	var received []*producer.Message
	chosen.OnReceive = func(_ string, batch []*producer.Message) { received = batch }
	simulation, err := triggers.NewSimulation(ctx, chosen, test.Start)
	if err != nil {
		return nil, err
	}
	advanceTo := func(at time.Duration) error {
		err := simulation.Advance(ctx, test.Start.Add(at).Sub(simulation.Now()))
		r.collect(simulation, nil)
		return err
	}
	firstPlaces := map[[2]string]string{}
	for _, sample := range test.Samples {
		if err := advanceTo(sample.At); err != nil {
			return nil, err
		}
		m := &producer.Message{
			ID: sample.ID, Key: sample.Key, Body: sample.Body, Headers: sample.Headers, Time: sample.Time, Topic: sample.Topic,
		}
		markDecoded(m, sample.Encoded)
		received = []*producer.Message{m} // A stream with no triggers receives nothing.
		if err := simulation.Deliver(ctx, sample.Stream, m); err != nil {
			return nil, fmt.Errorf("the message at %s: %w", sample.Place, err)
		}
		events, letters := r.collect(simulation, received)
		for _, m := range received {
			identity := [2]string{sample.Stream, m.ID}
			d := delivery{
				Sample: sample, message: m, copyOf: firstPlaces[identity], events: events[m.ID], letters: letters[m.ID],
				isEmpty: hasNoParts(r.streams[sample.Stream], received),
			}
			if d.copyOf == "" {
				firstPlaces[identity] = sample.Place
			}
			r.deliveries = append(r.deliveries, d)
		}
	}
	if err := advanceTo(test.Length); err != nil {
		return nil, err
	}
	r.events.compare(test.Events)
	r.letters.compare(test.DeadLetters)
	return r, nil
}

func (r *Result) chooseTriggers(c *config.Config) (triggers.Config, error) {
	r.streams = map[string]triggers.Stream{}
	for _, stream := range c.Streams {
		r.streams[stream.Name] = simulated(stream)
	}
	clocks := map[string]triggers.Timed{}
	for _, t := range c.Triggers {
		if len(r.test.Triggers) > 0 && !slices.Contains(r.test.Triggers, t.Name) {
			continue
		}
		t, err := t.Spare() // so that no case sees what an earlier one left in the trigger
		if err != nil {
			return triggers.Config{}, err
		}
		r.triggers = append(r.triggers, *t)
		if t.Clock != nil {
			clocks[t.Name] = t.Clock
		} else {
			r.streams[t.Stream].Triggers[t.Name] = t.Trigger
		}
	}
	return triggers.Config{Streams: r.streams, Clocks: clocks}, nil
}

// collect notes the rows that are new since it was last called, and returns them by the ID of the message that caused
// them, which is one of received. A row that names none of those, such as a timer's, goes with the last.
func (r *Result) collect(
	simulation *triggers.Simulation, received []*producer.Message,
) (events, letters map[string][]row) {
	ids, last := map[string]bool{}, ""
	for _, m := range received {
		ids[m.ID], last = true, m.ID
	}
	add := func(to *comparison, byMessage map[string][]row, added row) {
		if !ids[added.messageID] {
			added.messageID = last
		}
		to.rows = append(to.rows, added)
		byMessage[added.messageID] = append(byMessage[added.messageID], added)
	}
	events, letters = map[string][]row{}, map[string][]row{}
	for _, e := range simulation.Events()[len(r.events.rows):] {
		add(&r.events, events, row{e.Trigger, e.Stream, string(e.Key), e.MessageID, e.Time.Sub(r.test.Start), e.Data, ""})
	}
	for _, l := range simulation.DeadLetters()[len(r.letters.rows):] {
		add(&r.letters, letters,
			row{l.Trigger, l.Stream, string(l.Key), l.MessageID, l.Time.Sub(r.test.Start), nil, l.Reason})
	}
	return events, letters
}

// Failed reports whether the case has expectations and they were not met.
func (r *Result) Failed() bool { return r.test.Expects && (r.events.differs() || r.letters.differs()) }
