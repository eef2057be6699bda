package triggers_test

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/triggers"
)

func TestWithoutParkingATriggerThatHoldsUpItsStreamIsNamed(t *testing.T) {
	for reason, trouble := range map[string]func(ctx context.Context) error{
		"it is paused": nil,
		"it crashed":   func(context.Context) error { return errBoom },
		"a call has not returned": func(ctx context.Context) error {
			select {
			case <-ctx.Done():
			case <-time.After(20 * time.Second):
			}
			return nil
		},
		"it kept a message waiting": func(context.Context) error {
			time.Sleep(100*time.Millisecond + time.Nanosecond) // No call ends at the very instant of a check.
			return nil
		},
	} {
		t.Run(reason, func(t *testing.T) {
			onVirtualTime(t, func(r *rig) { r.checkBlocking(reason, trouble) })
		})
	}
}

// checkBlocking gives a trigger 19 seconds of trouble. With none, it pauses the trigger.
func (r *rig) checkBlocking(reason string, trouble func(context.Context) error) {
	const messages = 5000
	var log bytes.Buffer
	var counts sourceCounts
	r.config.Store, r.config.Attempts = struct{ persist.Appender }{r.store}, 100
	r.config.Logger = slog.New(slog.NewTextHandler(&log, nil))
	r.stream.Open = counts.opener(r.queue)
	recoversAt := time.Now().Add(19 * time.Second)
	r.stream.Triggers["t"] = triggers.Func(func(ctx context.Context, call *triggers.Call) error {
		if trouble != nil && time.Now().Before(recoversAt) {
			if err := trouble(ctx); err != nil {
				return err
			}
		}
		return echo(ctx, call)
	})
	runner, stop := r.start()
	if trouble == nil {
		r.check(runner.Pause(r.Context(), "t"))
	}
	time.Sleep(5 * time.Second)
	r.check(runner.Status().Err()) // With no messages, nothing is held up.
	for n := range messages {
		r.publish(fmt.Sprint(n))
	}

	time.Sleep(5 * time.Second)
	status := runner.Status()
	r.wantError(status.Err(), `held up by trigger "t" (`+reason)
	if blockers := status.Streams[0].BlockedBy; !slices.Equal(blockers, []string{"t"}) {
		r.Errorf("the stream is blocked by %q", blockers)
	}

	time.Sleep(time.Minute)
	if deliveries := counts.deliveries.Load(); deliveries > 12*messages {
		r.Errorf("%d messages were delivered %d times", messages, deliveries)
	}
	if fired := r.countFired("echo", ""); fired != messages {
		r.Errorf("the other trigger has fired %d events", fired)
	}

	r.check(runner.Resume(r.Context(), "t"))
	time.Sleep(5 * time.Second)
	r.check(runner.Status().Err())
	r.wantUnsettled(0)
	if fired := r.countFired("t", ""); fired != messages {
		r.Errorf("the trigger has fired %d events", fired)
	}
	r.check(stop())
	if text := log.String(); strings.Contains(text, "are parked") || !strings.Contains(text, "holding up its stream") {
		r.Errorf("the log is:\n%.3000s", text)
	}
}
