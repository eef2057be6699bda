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

// A delivery is a sample as the triggers saw it, and the rows that it caused at once.
type delivery struct {
	config.Sample
	message         *producer.Message
	copyOf          string // the place of an earlier message with its ID
	events, letters []row
}

// Run runs a case from no state. An error means that it could not be run to its end.
func Run(ctx context.Context, c *config.Config, test config.Case) (*Result, error) {
	r := &Result{test: test}
	chosen, err := r.chooseTriggers(c)
	if err != nil {
		return nil, err
	}
	simulation, err := triggers.NewSimulation(ctx, chosen, test.Start)
	if err != nil {
		return nil, err
	}
	advanceTo := func(at time.Duration) error {
		err := simulation.Advance(ctx, test.Start.Add(at).Sub(simulation.Now()))
		r.collect(simulation, "")
		return err
	}
	firstPlaces := map[[2]string]string{}
	for _, sample := range test.Samples {
		if err := advanceTo(sample.At); err != nil {
			return nil, err
		}
		m := &producer.Message{ID: sample.ID, Key: sample.Key, Body: sample.Body, Headers: sample.Headers, Time: sample.Time}
		if err := simulation.Deliver(ctx, sample.Stream, m); err != nil {
			return nil, fmt.Errorf("the message at %s: %w", sample.Place, err)
		}
		identity := [2]string{sample.Stream, m.ID}
		d := delivery{Sample: sample, message: m, copyOf: firstPlaces[identity]}
		if d.copyOf == "" {
			firstPlaces[identity] = sample.Place
		}
		d.events, d.letters = r.collect(simulation, m.ID)
		r.deliveries = append(r.deliveries, d)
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
		r.streams[stream.Name] = stream.Unopened()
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

// collect notes and returns the rows that are new since it was last called.
func (r *Result) collect(simulation *triggers.Simulation, messageID string) (events, letters []row) {
	for _, e := range simulation.Events()[len(r.events.rows):] {
		events = append(events, row{e.Trigger, e.Stream, string(e.Key), messageID, e.Time.Sub(r.test.Start), e.Data, ""})
	}
	for _, l := range simulation.DeadLetters()[len(r.letters.rows):] {
		letters = append(letters, row{l.Trigger, l.Stream, string(l.Key), messageID, l.Time.Sub(r.test.Start), nil, l.Reason})
	}
	r.events.rows, r.letters.rows = append(r.events.rows, events...), append(r.letters.rows, letters...)
	return events, letters
}

// Failed reports whether the case has expectations and they were not met.
func (r *Result) Failed() bool { return r.test.Expects && (r.events.differs() || r.letters.differs()) }
