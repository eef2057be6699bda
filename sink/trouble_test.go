package sink_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
)

// stoppingAtFirst fails the event at a position in each batch that has one, and tries none after it.
func stoppingAtFirst(position int, err error) func(context.Context, *sink.Batch) error {
	return func(_ context.Context, batch *sink.Batch) error {
		errs := make(sink.EventErrors, len(batch.Events))
		for i := position; i < len(errs); i++ {
			errs[i] = errors.New("not tried")
			if i == position {
				errs[i] = err
			}
		}
		return errs
	}
}

func TestEventsThatWereNotTriedEarnNoBackoff(t *testing.T) {
	for name, answer := range map[string]func(context.Context, *sink.Batch) error{
		"refused":   stoppingAtFirst(0, sink.Refused(errors.New("no"))),
		"permanent": stoppingAtFirst(0, sink.Permanent(errors.New("never"))),
		"throttled": stoppingAtFirst(1, errDown),
	} {
		t.Run(name, func(t *testing.T) {
			onVirtualTime(t, func(r *rig) {
				r.add("out", sink.Target{Tuning: sink.Tuning{BatchSize: 20}}, answer)
				r.fire("t", unkeyed(20)...)
				r.check(r.drain())
				r.want([]any{r.cursor(), time.Since(r.began) < 20*time.Second}, "[20 true]")
			})
		})
	}
}

// A fullStore can be read, and takes no more rows.
type fullStore struct{ persist.Store }

func (fullStore) Append(context.Context, persist.Batch) error { return errors.New("disk full") }

func TestDrainGivesUpOnAStoreThatTakesNoDeadLetter(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.add("out", sink.Target{}, refusing("1", sink.Permanent(errors.New("no"))))
		r.fire("t", "a")
		r.store = fullStore{r.store}
		ctx, cancel := context.WithTimeout(r.Context(), 2*time.Minute)
		defer cancel()
		err := r.prepare().Drain(ctx)
		if err == nil || !strings.HasPrefix(err.Error(), "gave up after 30s: store: disk full") || r.cursor() != 0 {
			r.Errorf("got %v, with the cursor at %d", err, r.cursor())
		}
	})
}

func TestDrainWaitsForALongDeliveryThatFollowsAnOutage(t *testing.T) {
	for want, result := range map[string]error{
		"<nil>": nil, `gave up after 30s: sink "out": connection refused`: errDown,
	} {
		inMemory(t, func(r *rig) {
			calls := 0
			r.add("out", sink.Target{Tuning: sink.Tuning{Timeout: -1}}, func(context.Context, *sink.Batch) error {
				calls++
				if calls == 1 {
					return errDown
				}
				time.Sleep(40 * time.Second)
				return result
			})
			r.fire("t", "a")
			r.want(r.drain(), want)
		})
	}
}
