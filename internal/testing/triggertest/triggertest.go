// Package triggertest runs one trigger in a real runner, over a queue and a store in memory.
package triggertest

import (
	"context"
	"fmt"
	"log/slog"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/internal/testing/memstore"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/triggers"
)

// A Bench runs on virtual time, which begins at midnight UTC on 1 January 2000.
type Bench struct {
	t      *testing.T
	queue  *memory.Queue
	store  memstore.Store
	began  time.Time
	stop   func()
	events int // how many have been checked
}

// Run calls steps with a bench on which nothing is running yet.
func Run(t *testing.T, steps func(*Bench)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		b := &Bench{t: t, queue: memory.NewQueue(memory.Options{}), began: time.Now(), stop: func() {}}
		defer b.Stop()
		steps(b)
	})
}

// Start runs a trigger under the name "t", in place of any that was running. It takes what a constructor returns.
func (b *Bench) Start(trigger triggers.Timed, err error) {
	b.t.Helper()
	b.Stop()
	b.must(err)
	config := triggers.Config{Store: &b.store, Logger: slog.New(slog.DiscardHandler)}
	if onStream, ok := trigger.(triggers.Trigger); ok {
		config.Streams = map[string]triggers.Stream{
			"s": {Open: b.queue.Open, Triggers: map[string]triggers.Trigger{"t": onStream}},
		}
	} else {
		config.Clocks = map[string]triggers.Timed{"t": trigger}
	}
	runner, err := triggers.NewRunner(config)
	b.must(err)
	ctx, cancel := context.WithCancel(b.t.Context())
	result := make(chan error)
	go func() { result <- runner.Run(ctx) }()
	b.stop = func() {
		cancel()
		b.must(<-result)
	}
	synctest.Wait()
}

// Stop shuts the runner down, if there is one.
func (b *Bench) Stop() {
	stop := b.stop
	b.stop = func() {}
	stop()
}

// Send publishes messages with the given key, and lets them be handled.
func (b *Bench) Send(key string, bodies ...string) {
	b.t.Helper()
	for _, body := range bodies {
		b.must(b.queue.Publish(b.t.Context(), &producer.Message{Key: []byte(key), Body: []byte(body)}))
	}
	synctest.Wait()
}

var milliseconds = regexp.MustCompile(`("duration_ms":\d+)\d{3}`)

// Want lets time pass, and checks the events stored since the last check. Each is written "age key data", with the age
// of the bench. That and any duration in the data are cut to whole seconds.
func (b *Bench) Want(after time.Duration, want ...string) {
	b.t.Helper()
	time.Sleep(after)
	synctest.Wait()
	var got []string
	for _, e := range b.store.Events()[b.events:] {
		data := milliseconds.ReplaceAll(e.Data, []byte("${1}000"))
		got = append(got, fmt.Sprintf("%v %s %s", e.Time.Sub(b.began).Truncate(time.Second), e.Key, data))
	}
	b.events += len(got)
	if !slices.Equal(got, want) {
		b.t.Fatalf("events:\n%.300q\nwant:\n%.300q", got, want)
	}
}

// WantDead checks the reasons of all the dead letters, by their beginnings.
func (b *Bench) WantDead(want ...string) {
	b.t.Helper()
	var got []string
	for _, letter := range b.store.DeadLetters() {
		got = append(got, letter.Reason)
	}
	if !slices.EqualFunc(got, want, strings.HasPrefix) {
		b.t.Fatalf("dead letters %q, want %q", got, want)
	}
}

// WantMistakes checks that an error has each of the phrases.
func WantMistakes(t *testing.T, err error, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if err == nil || !strings.Contains(err.Error(), phrase) {
			t.Errorf("got error %v, want one with %q", err, phrase)
		}
	}
}

func (b *Bench) must(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}
