package sink_test

import (
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/sink"
)

func (r *rig) alter(statements string) {
	r.Helper()
	_, err := sqlstore.DatabaseOf(r.store).Writes.ExecContext(r.Context(), statements)
	r.check(err)
}

func TestSinkCrossesAHugeGapInTheCursors(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		d := r.add("out", sink.Target{Triggers: []string{"t"}}, nil)
		for range 2 {
			r.fire("t", "")
			r.alter(`UPDATE triggerd_counters SET last_event = last_event + 1000000000000000`)
		}
		r.check(r.drain())
		r.want(d.got(), "1,2")
	})
}

func TestSinkGoesBackWithItsStore(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		d := r.add("out", sink.Target{Triggers: []string{"t"}}, nil)
		defer r.start()()
		r.fire("t", unkeyed(4)...)
		r.check(r.dispatcher.WaitUntilIdle(r.Context()))
		r.sleep(time.Minute)
		r.alter(`DELETE FROM triggerd_events WHERE cursor > 2; UPDATE triggerd_counters SET last_event = 2;
			UPDATE triggerd_readers SET cursor = 1`)
		r.fire("t", "")
		r.check(r.dispatcher.WaitUntilIdle(r.Context()))
		r.want(d.got(), "1,2,3,4,2,5")
	})
}
