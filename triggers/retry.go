package triggers

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

const retryPollPeriod = time.Second

// keepRetrying works through the dead letters that wait for another try, as they appear, until ctx ends.
func (r *Runner) keepRetrying(ctx context.Context) {
	for retry.Sleep(ctx, retryPollPeriod) == nil {
		if _, err := r.retryDeadLetters(ctx); err != nil && ctx.Err() == nil {
			r.log.Debug("cannot retry dead letters just now", "error", err)
		}
	}
}

// retryDeadLetters puts each waiting dead letter to its trigger, or to its whole stream, and returns once the results
// are stored. Those of sinks, and of streams and triggers that do not run here or are not live, are left waiting.
// So are those of a trigger with a late retry, and it lists these.
func (r *Runner) retryDeadLetters(ctx context.Context) ([]lateRetry, error) {
	reader, ok := r.config.Store.(persist.Reader)
	if !ok || len(r.streams) == 0 {
		return nil, nil
	}
	if err := r.retrying.take(ctx); err != nil {
		return nil, err
	}
	defer r.retrying.give()
	err := r.retryPages(ctx, reader)
	return slices.Collect(maps.Values(r.lateRetries)), err
}

func (r *Runner) retryPages(ctx context.Context, reader persist.Reader) error {
	for name, late := range r.lateRetries {
		if late.isOver() {
			if err := late.instance.worker.awaitCommits(ctx); err != nil {
				return err
			}
			delete(r.lateRetries, name)
			r.retryCutShort = true
		}
	}
	if r.retryCutShort { // its results must be stored first, or their letters would be found again
		if err := r.flushThen(ctx, r.setbacks.Load(), persist.Change{}); err != nil {
			return err
		}
		r.retryCutShort = false
	}
	for query := (persist.Query{Retry: true}); ; {
		reading, cancel := context.WithTimeout(ctx, loadTimeout)
		letters, err := reader.DeadLetters(reading, query)
		cancel()
		if err != nil || len(letters) == 0 {
			return err
		}
		err = r.retryPage(ctx, letters)
		if r.retryCutShort = err != nil; err != nil {
			return err
		}
		query.After = letters[len(letters)-1].Cursor
	}
}

func (r *Runner) retryPage(ctx context.Context, letters []persist.DeadLetter) error {
	// A letter is deleted together with the result of its trigger. That of a whole stream goes last, when every trigger's
	// result is stored; were that cut short, they would take the message for a redelivery.
	var last persist.Change
	setbacks := r.setbacks.Load()
	for _, letter := range letters {
		if s := r.streamFor(letter); s != nil && !s.idle() {
			if err := s.retry(ctx, letter, &last); err != nil {
				return err
			}
		}
	}
	return r.flushThen(ctx, setbacks, last)
}

// streamFor returns the stream that retries a dead letter, or nil if it is not for this runner. A trigger's letter
// follows the trigger to whichever stream it now watches.
func (r *Runner) streamFor(letter persist.DeadLetter) *stream {
	if letter.Sink != "" || letter.Stream == "" {
		return nil
	}
	if letter.Trigger != "" {
		if w := r.worker(letter.Trigger); w != nil {
			return w.stream
		}
		return nil
	}
	if s := r.stream(letter.Stream); s != nil {
		return s
	}
	for _, s := range r.streams {
		if s.isNamed(letter.Stream) {
			return s
		}
	}
	return nil
}

// flushThen stores a change after everything that has been handled, unless some of that has been lost to a trigger's
// state being restored since setbacks was read.
func (r *Runner) flushThen(ctx context.Context, setbacks int64, change persist.Change) error {
	for _, k := range r.keepers() {
		if err := k.flush(ctx); err != nil {
			return err
		}
	}
	if r.setbacks.Load() != setbacks {
		return errUnsettled
	}
	return r.output.Write(ctx, change)
}

func (s *stream) retry(ctx context.Context, letter persist.DeadLetter, last *persist.Change) error {
	m := &producer.Message{
		ID: letter.MessageID, Key: letter.Key, Body: letter.Body, Headers: letter.Headers, Time: letter.MessageTime,
	}
	screen := s.checkBody // the stream's format may have changed since
	if letter.Trigger == "" {
		screen = s.admit
	}
	refusal := screen(m)
	if refusal != nil || letter.Trigger == "" {
		last.Resolved = append(last.Resolved, letter.ID)
	}
	if refusal != nil {
		letter.Reason, letter.Time, letter.Retry = refusal.Error(), time.Now(), false
		last.DeadLetters = append(last.DeadLetters, letter)
	}
	for _, w := range *s.workers.Load() {
		if refusal != nil || letter.Trigger != "" && letter.Trigger != w.name {
			continue
		}
		d := &delivery{message: m, stream: letter.Stream, retried: true}
		if letter.Trigger != "" {
			d.resolves = []persist.ID{letter.ID}
		}
		switch handled, err := w.retry(ctx, d); {
		case err != nil:
			return fmt.Errorf("trigger %q: %w", w.name, err)
		case handled, letter.Trigger != "":
		case s.runner.parking == nil:
			return fmt.Errorf("trigger %q cannot take messages just now", w.name)
		default:
			last.Parked = append(last.Parked, w.parked(d))
		}
	}
	return nil
}

// A lateRetry is a call for a dead letter that was left to finish by itself, so as not to hold up other triggers'.
type lateRetry struct {
	instance *instance
	returned <-chan struct{}
}

func (l lateRetry) isOver() bool { return isClosed(l.returned) || l.instance.isRetired() }

// retry puts a dead letter to the trigger. It reports false if that is not live, or is late with this or an earlier
// one. The caller has the runner's turn at retrying.
func (w *worker) retry(ctx context.Context, d *delivery) (handled bool, _ error) {
	r, i := w.runner, w.instance.Load()
	if _, late := r.lateRetries[w.name]; late || w.diverted.Load() {
		return false, nil
	}
	if err := ctx.Err(); err != nil {
		return false, err
	}
	var err error
	returned := make(chan struct{})
	r.tasks.Go(func() {
		defer close(returned)
		err = i.handle(r.watching, d) // it may outlast ctx
	})
	select {
	case <-returned:
		return true, err
	case <-time.After(r.config.ParkAfter):
	case <-ctx.Done():
	}
	r.lateRetries[w.name] = lateRetry{i, returned}
	return false, ctx.Err()
}
