// Package sinkkit holds what the sinks for particular destinations have in common.
package sinkkit

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
)

// A SettingError is a mistake in one field of a sink's configuration.
type SettingError struct {
	// Key is the field as the daemon's configuration spells it.
	Key string
	Err error
}

func (e *SettingError) Error() string { return e.Key + ": " + e.Err.Error() }

// SettingKey lets the daemon, which cannot import this package, report the mistake at the key's line.
func (e *SettingError) SettingKey() string { return e.Key }

func (e *SettingError) Unwrap() error { return e.Err }

// Mistakes collects everything that is wrong with a configuration.
type Mistakes struct{ all []error }

// Add records err unless it is nil.
func (m *Mistakes) Add(key string, err error) {
	if err != nil {
		m.all = append(m.all, &SettingError{key, err})
	}
}

// Check records a mistake unless ok.
func (m *Mistakes) Check(ok bool, key, format string, args ...any) {
	if !ok {
		m.Add(key, fmt.Errorf(format, args...))
	}
}

// Err joins the mistakes.
func (m *Mistakes) Err() error { return errors.Join(m.all...) }

// JSON returns the event's JSON object.
func JSON(event persist.Event) ([]byte, error) { return event.MarshalJSON() }

// Data returns the event's data, or null if it has none.
func Data(event persist.Event) ([]byte, error) {
	if len(event.Data) == 0 {
		return []byte("null"), nil
	}
	return event.Data, nil
}

// Render calls a function from a sink's configuration, or fallback if there is none. It blames the event for a failure.
func Render(key string, given, fallback func(persist.Event) ([]byte, error), event persist.Event) ([]byte, error) {
	if given == nil {
		given = fallback
	}
	out, err := given(event)
	if err != nil {
		return nil, sink.Permanent(fmt.Errorf("%s: %w", key, err))
	}
	return out, nil
}

var errHeldBack = errors.New("an earlier event with its key was refused")

// OneAtATime delivers a batch through a function that takes one event, by its index. It stops at an outage, and holds
// back the events that follow a refused one with the same key.
func OneAtATime(events []persist.Event, deliver func(i int) error) error {
	if len(events) == 1 {
		return deliver(0)
	}
	errs, refusedKeys, failed := make(sink.EventErrors, len(events)), map[string]bool{}, false
	var outage error
	for i := range events {
		switch key := events[i].Key; {
		case outage != nil:
			errs[i] = outage
		case refusedKeys[string(key)]:
			errs[i] = errHeldBack
		default:
			errs[i] = deliver(i)
			if sink.IsRefused(errs[i]) {
				refusedKeys[string(key)] = len(key) > 0
			} else {
				outage = errs[i]
			}
		}
		failed = failed || errs[i] != nil
	}
	if failed {
		return errs
	}
	return nil
}

// A Lazy holds a client that is made on first use, so that a sink which never runs starts no goroutine. The zero value
// is ready, and is safe for concurrent use.
type Lazy[Client any] struct {
	mu     sync.Mutex
	client *Client
}

// Get returns the client, calling create if there is none yet.
func (l *Lazy[Client]) Get(create func() (*Client, error)) (*Client, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.client == nil {
		client, err := create()
		if err != nil {
			return nil, err
		}
		l.client = client
	}
	return l.client, nil
}

// Close passes the client, if there is one, to end, and waits for that until ctx ends. A later Get makes a new one.
func (l *Lazy[Client]) Close(ctx context.Context, end func(*Client) error) error {
	l.mu.Lock()
	client := l.client
	l.client = nil
	l.mu.Unlock()
	if client == nil {
		return nil
	}
	ended := make(chan error, 1)
	go func() { ended <- end(client) }()
	select {
	case err := <-ended:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}
