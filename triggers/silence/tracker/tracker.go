// Package tracker notices when keys go quiet. It works in memory, needs only the standard library, and can be used
// without the rest of triggerd.
package tracker

import (
	"cmp"
	"container/list"
	"errors"
	"log/slog"
	"runtime/debug"
	"sync"
	"time"
)

// Options configure a [Tracker].
type Options[K comparable] struct {
	// After is how long a key must go untouched to be silent. It is required.
	After time.Duration
	// OnSilent is called once for each silence of each key, longest silent first. It is required. No lock is held, so it
	// may call the tracker. A panic in it is logged, and does not bring the key back.
	OnSilent func(key K)
	// Logger defaults to slog.Default().
	Logger *slog.Logger
}

// A Tracker reports a key once it has been silent for a time, and forgets it until it is touched again. It is safe for
// concurrent use. It runs a goroutine only while it is reporting, and its work does not depend on the number of keys.
type Tracker[K comparable] struct {
	options Options[K]

	mu       sync.Mutex
	keys     map[K]*list.Element
	queue    list.List // of *deadline[K], earliest first
	timer    *time.Timer
	started  bool
	watching bool // the timer is set, or its function is running
}

type deadline[K comparable] struct {
	key K
	at  time.Time
}

// New returns a tracker that reports keys only in CheckNow, until Start is called.
func New[K comparable](options Options[K]) (*Tracker[K], error) {
	if options.After <= 0 || options.OnSilent == nil {
		return nil, errors.New("a tracker needs a positive After and an OnSilent")
	}
	options.Logger = cmp.Or(options.Logger, slog.Default())
	return &Tracker[K]{options: options, keys: map[K]*list.Element{}}, nil
}

// Touch records that a key has been heard from. If it was already overdue, that silence is still reported.
func (t *Tracker[K]) Touch(key K) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	if e := t.keys[key]; e != nil && now.Before(e.Value.(*deadline[K]).at) {
		e.Value.(*deadline[K]).at = now.Add(t.options.After)
		t.queue.MoveToBack(e)
		return
	}
	t.keys[key] = t.queue.PushBack(&deadline[K]{key, now.Add(t.options.After)})
	t.watch()
}

// Len returns the number of keys being tracked.
func (t *Tracker[K]) Len() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.keys)
}

// CheckNow reports the keys that are overdue, on the caller's goroutine. Those calls of OnSilent may overlap others.
func (t *Tracker[K]) CheckNow() { t.report(false) }

// Start has keys reported in the background as they come due, one at a time. It may follow Stop.
func (t *Tracker[K]) Start() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.started = true
	t.watch()
}

// Stop ends the background reporting, and keeps the keys. It does not wait for a report that is under way.
func (t *Tracker[K]) Stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.started = false
	if t.watching && t.timer.Stop() {
		t.watching = false
	}
}

// watch sets the timer for the earliest deadline, if it is needed and not set. The caller holds the lock.
func (t *Tracker[K]) watch() {
	if !t.started || t.watching || t.queue.Len() == 0 {
		return
	}
	t.watching = true
	t.timer = time.AfterFunc(time.Until(t.queue.Front().Value.(*deadline[K]).at), func() {
		t.report(true)
		t.mu.Lock()
		defer t.mu.Unlock()
		t.watching = false
		t.watch()
	})
}

func (t *Tracker[K]) report(background bool) {
	for now := time.Now(); ; {
		key, ok := t.takeOverdue(now, background)
		if !ok {
			return
		}
		t.notify(key)
	}
}

func (t *Tracker[K]) takeOverdue(now time.Time, background bool) (key K, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	first := t.queue.Front()
	if first == nil || background && !t.started || now.Before(first.Value.(*deadline[K]).at) {
		return key, false
	}
	key = t.queue.Remove(first).(*deadline[K]).key
	if t.keys[key] == first {
		delete(t.keys, key)
	}
	return key, true
}

func (t *Tracker[K]) notify(key K) {
	defer func() {
		if cause := recover(); cause != nil {
			t.options.Logger.Error("OnSilent panicked", "key", key, "panic", cause, "stack", string(debug.Stack()))
		}
	}()
	t.options.OnSilent(key)
}
