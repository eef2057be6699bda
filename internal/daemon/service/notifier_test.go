package service

import (
	"context"
	"errors"
	"io"
	"testing"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/persist"
)

func TestStoredEventsWakeEveryWaiterOnceAndAFailedPrintEndsTheRun(t *testing.T) {
	ctx, fail := context.WithCancelCause(t.Context())
	defer fail(nil)
	var printErr error
	n := &notifier{
		node: new(currentNode), stored: new(eventSignal), fail: fail,
		onStored: func([]persist.Event) error { return printErr },
	}
	first, second := n.stored.next(), n.stored.next()
	n.eventsStored(make([]persist.Event, 1))
	if !chans.IsClosed(first) || !chans.IsClosed(second) || chans.IsClosed(n.stored.next()) || ctx.Err() != nil {
		t.Error("the events did not wake exactly those who were waiting")
	}

	printErr = io.ErrClosedPipe
	n.eventsStored(make([]persist.Event, 1))
	if failure, _ := errors.AsType[outputError](context.Cause(ctx)); !errors.Is(failure.error, printErr) {
		t.Errorf("the run ended with %v", context.Cause(ctx))
	}
}
