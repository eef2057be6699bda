package triggers_test

import (
	"context"
	"runtime"
	"strings"
	"testing"
	"weak"

	"github.com/triggerd/triggerd/triggers"
)

// The data of an event often lies in a message's body, and so stands for a whole fetch from the broker.
func TestAnIdleTriggerKeepsNothingThatItFired(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		var data weak.Pointer[byte]
		r.stream.Triggers["echo"] = triggers.Func(func(_ context.Context, call *triggers.Call) error {
			notJSON := []byte(strings.Repeat("?", 1000)) // so that the store does not keep it
			data = weak.Make(&notJSON[0])
			call.Fire(triggers.Event{Data: notJSON})
			call.Fire(triggers.Event{})
			return nil
		})
		_, stop := r.start()
		r.publish("7")
		r.wantUnsettled(0)
		runtime.GC()
		if data == (weak.Pointer[byte]{}) || data.Value() != nil {
			r.Error("the trigger was not called, or the data of its first event is still held")
		}
		r.check(stop())
	})
}
