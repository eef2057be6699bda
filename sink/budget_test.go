package sink_test

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
)

// A meteredFeed counts the bytes that the sinks other than "out" have read.
type meteredFeed struct {
	persist.Store
	bytes *atomic.Int64
}

func (s meteredFeed) Feed(ctx context.Context, q persist.FeedQuery) ([]persist.Event, error) {
	page, err := s.Store.Feed(ctx, q)
	if q.Sink != "out" {
		s.bytes.Add(int64(persist.Batch{Events: page}.Size()))
	}
	return page, err
}

func TestStuckSinksKeepWithinOneBudgetAndStarveNoOther(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		const size, events = 4 << 20, 100
		var read atomic.Int64
		r.store, r.budget = meteredFeed{r.store, &read}, budget.New(size)
		released := make(chan struct{})
		for n := range 12 {
			r.add(fmt.Sprint("stuck", n), sink.Target{Tuning: sink.Tuning{Timeout: time.Hour}},
				func(context.Context, *sink.Batch) error { <-released; return nil })
		}
		r.add("out", sink.Target{}, func(context.Context, *sink.Batch) error { return nil })
		stop := r.start()
		keys := make([]string, events)
		for i := range keys {
			keys[i] = strings.Repeat("k", 32<<10)
		}
		r.fire("t", keys...)
		r.sleep(10 * time.Second)
		r.want(r.cursor(), persist.Cursor(events))
		if read.Load() > size {
			r.Errorf("the stuck sinks have read %d bytes, with a budget of %d", read.Load(), size)
		}
		stopped := make(chan struct{})
		go func() { defer close(stopped); stop() }()
		r.sleep(time.Second)
		close(released)
		<-stopped
		r.want(r.budget.Held(), 0)
	})
}
