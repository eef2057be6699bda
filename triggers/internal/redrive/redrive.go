// Package redrive gives dead letters to their triggers again, once an operator has marked them for a retry.
//
// A trigger's own dead letter is deleted in the same transaction as the result of the retry. A stream's dead letter is
// a message that reached no trigger, so it goes to all of them, and is deleted only after all their results are stored.
// If that is cut short, the letter is retried again, and the triggers take it for a redelivery.
//
// The letter of an event that the store refused holds that event, which is appended again with no call of its trigger.
package redrive

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"time"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers/internal/stored"
	"github.com/triggerd/triggerd/triggers/internal/tasks"
)

const (
	readTimeout = time.Minute
	pageBytes   = 16 << 20
)

var errResultsDropped = errors.New("a trigger's latest results were dropped before they were stored")

// Config is what a [Redriver] works with.
type Config struct {
	Store   Store
	Writer  Writer
	Streams Streams
	Tasks   *tasks.Group
	Budget  *budget.Budget // may be nil
	// CanPark is set if the store can park a stream's dead letter for a trigger that cannot take it now.
	CanPark bool
	// SlowAfter is how long a call is waited for, before it is left to finish by itself.
	SlowAfter time.Duration
	Logger    *slog.Logger
}

// Store is the part of a persist.Reader that lists dead letters.
type Store interface {
	DeadLetters(ctx context.Context, q persist.Query) ([]persist.DeadLetter, error)
}

// A Writer stores changes.
type Writer interface {
	// Write returns once the change is durable, and so is every change that was queued before it.
	Write(ctx context.Context, change persist.Change) error
}

// Streams are those that run here.
type Streams interface {
	// IsEmpty reports that no trigger runs here just now, so the store need not be read.
	IsEmpty() bool
	// HasTrigger reports that a trigger runs here, with or without a stream.
	HasTrigger(name string) bool
	// StreamFor returns the stream whose triggers retry a dead letter. It reports false if they do not run here.
	StreamFor(letter *persist.DeadLetter) (Stream, bool)
	// Flush returns once the result of every call so far is stored or queued with the Writer, or has been dropped.
	Flush(ctx context.Context) error
	// Epoch changes whenever results are dropped.
	Epoch() int64
}

// A Stream is one that runs here.
type Stream interface {
	// CheckBody returns why a body is not valid in the stream, or nil.
	CheckBody(m *producer.Message) error
	// Admit treats a message that no trigger has had yet as if it had just been polled. It returns what triggers get in
	// its place, or why it is refused. After an error it can only be tried again later.
	Admit(ctx context.Context, m *producer.Message) (admitted []*producer.Message, refusal, err error)
	// Trigger reports false if the stream has none of that name.
	Trigger(name string) (Trigger, bool)
	// TriggersFor leaves out some of the triggers whose routes exclude the message.
	TriggersFor(m *producer.Message) []Trigger
}

// A Trigger is the present definition of one trigger.
type Trigger interface {
	Name() string
	// IsLive reports that the trigger takes messages as they come.
	IsLive() bool
	// IsRetired reports that the definition has been replaced or removed.
	IsRetired() bool
	// Retry calls the trigger, and queues the result for the store.
	Retry(ctx context.Context, m Message) error
	// ParkedRow returns the row that parks a message for the trigger.
	ParkedRow(m Message) persist.Parked
	// AwaitResults is [Streams.Flush] for this trigger and its other definitions.
	AwaitResults(ctx context.Context) error
}

// A Message is the content of a dead letter.
type Message struct {
	*producer.Message
	// Stream is the name that the message's stream had when it was read.
	Stream string
	// Resolves has the trigger's own dead letter, which must be deleted with the result. It is nil for a stream's.
	Resolves []persist.ID
}

// A SlowCall is a retry that was left to finish by itself, so that it would not hold up those of other triggers.
type SlowCall struct {
	trigger  Trigger
	returned <-chan struct{}
}

// IsOver reports that the call has returned, or that its result is no longer wanted.
func (c SlowCall) IsOver() bool { return chans.IsClosed(c.returned) || c.trigger.IsRetired() }

// A Redriver retries the dead letters of one runner. It is safe for concurrent use.
type Redriver struct {
	config Config

	lock      chans.Mutex // held for a whole round; guards the fields below
	slow      map[string]SlowCall
	waiting   map[string]bool // the streams whose decoder has been unavailable in this round
	read      lettersRead     // in this round
	unflushed bool            // some retries may have results that are not stored yet
}

// New returns a redriver. It starts nothing.
func New(config Config) *Redriver {
	return &Redriver{config: config, lock: chans.NewMutex(), slow: map[string]SlowCall{}}
}

// Round retries each dead letter that is marked, and returns once the results are stored. It leaves the letters of
// sinks, and of triggers that do not run here, are not live, or are in a slow call. It returns those calls, by trigger.
func (r *Redriver) Round(ctx context.Context) (slow map[string]SlowCall, err error) {
	if err := r.lock.Lock(ctx); err != nil {
		return nil, err
	}
	defer r.lock.Unlock()
	err = r.storeEarlierResults(ctx)
	if err == nil && !r.config.Streams.IsEmpty() {
		err = r.retryPages(ctx)
	}
	return maps.Clone(r.slow), err
}

// storeEarlierResults waits for the results of a round that failed, and of slow calls that have since returned. Until
// those are stored their letters are still marked, and would be retried twice.
func (r *Redriver) storeEarlierResults(ctx context.Context) error {
	for name, call := range r.slow {
		if !call.IsOver() {
			continue
		}
		if err := call.trigger.AwaitResults(ctx); err != nil {
			return err
		}
		delete(r.slow, name)
		r.unflushed = true
	}
	if !r.unflushed {
		return nil
	}
	return r.writeAfterResults(ctx, r.config.Streams.Epoch(), persist.Change{})
}

func (r *Redriver) retryPages(ctx context.Context) error {
	r.waiting, r.read = map[string]bool{}, lettersRead{}
	for after := persist.Cursor(0); ; {
		last, err := r.retryPageAfter(ctx, after)
		if err != nil || last == after {
			return err
		}
		after = last
	}
}

// retryPageAfter returns the cursor of the page's last letter, or after if there is none.
func (r *Redriver) retryPageAfter(ctx context.Context, after persist.Cursor) (persist.Cursor, error) {
	maxBytes, loan := r.config.Budget.Borrow(pageBytes)
	defer loan.Return()
	readCtx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	letters, err := r.config.Store.DeadLetters(readCtx, persist.Query{Retry: true, After: after, MaxBytes: maxBytes})
	if err != nil || len(letters) == 0 {
		return after, err
	}
	r.read = lettersRead{r.read.count + len(letters), letters[len(letters)-1].Cursor}
	loan.Resize(persist.Batch{DeadLetters: letters}.Size())
	return letters[len(letters)-1].Cursor, r.retryPage(ctx, letters)
}

func (r *Redriver) retryPage(ctx context.Context, letters []persist.DeadLetter) error {
	r.unflushed = true
	epoch := r.config.Streams.Epoch()
	var last persist.Change // stored after the triggers' results
	parkedBytes := 0
	for _, letter := range letters {
		if event, ok := letter.RefusedEvent(); ok && r.config.Streams.HasTrigger(event.Trigger) {
			last.Resolved = append(last.Resolved, letter.ID)
			last.Events = append(last.Events, event)
			continue
		}
		stream, ok := r.config.Streams.StreamFor(&letter)
		if !ok {
			continue
		}
		parkedBefore := len(last.Parked)
		if err := r.retryLetter(ctx, stream, letter, &last); err != nil {
			return err
		}
		// Letters are decoded and split, so what a page parks can be far larger than the page.
		parkedBytes += persist.Batch{Parked: last.Parked[parkedBefore:]}.Size()
		if parkedBytes >= pageBytes {
			if err := r.writeAfterResults(ctx, epoch, last); err != nil {
				return err
			}
			last, parkedBytes, r.unflushed = persist.Change{}, 0, true
		}
	}
	return r.writeAfterResults(ctx, epoch, last)
}

// writeAfterResults stores a change after the results of all calls so far, unless some have been dropped since epoch.
func (r *Redriver) writeAfterResults(ctx context.Context, epoch int64, change persist.Change) error {
	if err := r.config.Streams.Flush(ctx); err != nil {
		return err
	}
	if r.config.Streams.Epoch() != epoch {
		return errResultsDropped
	}
	if err := r.config.Writer.Write(ctx, change); err != nil {
		return err
	}
	r.unflushed = false
	return nil
}

// retryLetter gives a letter to its trigger, or to all of its stream's. It adds to last what must be stored afterwards.
func (r *Redriver) retryLetter(
	ctx context.Context, stream Stream, letter persist.DeadLetter, last *persist.Change,
) error {
	m := stored.WithParent(&producer.Message{
		ID: letter.MessageID, Key: letter.Key, Body: letter.Body, Headers: letter.Headers, Time: letter.MessageTime,
		Topic: letter.Topic,
	}, letter.Parent)
	forStream := letter.Trigger == ""
	messages := []*producer.Message{m}
	if forStream && r.waiting[letter.Stream] {
		return nil
	}
	var refusal, err error
	if forStream {
		messages, refusal, err = stream.Admit(ctx, m)
	} else {
		refusal = stream.CheckBody(m) // It was valid once, but the stream's format may have changed since.
	}
	switch {
	case err != nil: // The letter stays marked, and the rest of the stream's wait with it for a later round.
		r.waiting[letter.Stream] = true
		return ctx.Err()
	case refusal != nil:
		letter.Reason, letter.Time, letter.Retry = refusal.Error(), time.Now(), false
		last.Resolved = append(last.Resolved, letter.ID)
		last.DeadLetters = append(last.DeadLetters, letter)
		return nil //nolint:nilerr // The refusal is recorded as the letter's new reason.
	case forStream:
		last.Resolved = append(last.Resolved, letter.ID)
	}
	for _, m := range messages {
		if err := r.retryMessage(ctx, stream, &letter, m, last); err != nil {
			return err
		}
	}
	return nil
}

// retryMessage gives a letter's message, or one of its parts, to the triggers that the letter is for.
func (r *Redriver) retryMessage(
	ctx context.Context, stream Stream, letter *persist.DeadLetter, message *producer.Message, last *persist.Change,
) error {
	m, forStream := Message{Message: message, Stream: letter.Stream}, letter.Trigger == ""
	var triggers []Trigger
	if forStream {
		triggers = stream.TriggersFor(message)
	} else if trigger, found := stream.Trigger(letter.Trigger); found {
		triggers, m.Resolves = []Trigger{trigger}, []persist.ID{letter.ID}
	}
	for _, trigger := range triggers {
		handled, err := r.call(ctx, trigger, m)
		switch {
		case err != nil:
			return fmt.Errorf("trigger %q: %w", trigger.Name(), err)
		case handled:
		case !forStream: // The letter stays marked, for a later round.
		case r.config.CanPark:
			last.Parked = append(last.Parked, trigger.ParkedRow(m))
		default:
			return fmt.Errorf("trigger %q cannot take messages just now", trigger.Name())
		}
	}
	return nil
}

// call gives a message to a trigger. It reports false if that is not live, or is slow with this or an earlier one.
func (r *Redriver) call(ctx context.Context, trigger Trigger, m Message) (handled bool, _ error) {
	if _, slow := r.slow[trigger.Name()]; slow || !trigger.IsLive() {
		return false, nil
	}
	if err := ctx.Err(); err != nil {
		return false, err
	}
	var err error
	returned := make(chan struct{})
	r.config.Tasks.Go(func(context.Context) {
		defer close(returned)
		err = trigger.Retry(r.config.Tasks.Background(), m) // The call may outlast ctx.
	})
	select {
	case <-returned:
		return true, err
	case <-time.After(r.config.SlowAfter):
	case <-ctx.Done():
	}
	r.slow[trigger.Name()] = SlowCall{trigger, returned}
	return false, ctx.Err()
}
