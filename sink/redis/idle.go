package redis

import (
	"sync"
	"time"
)

// idleTime is how long a sink keeps its connections after its last delivery. The SDK itself closes an idle connection
// only when it is next asked for one.
const idleTime = 30 * time.Second

// An idleTimer calls a function once there has been no delivery for a time. Its zero value is ready.
type idleTimer struct {
	mu     sync.Mutex
	active int
	timer  *time.Timer
}

// busy holds the timer back until the function that it returns is called. It waits for an onIdle that has begun.
func (t *idleTimer) busy(after time.Duration, onIdle func()) (done func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.active++
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.active--
		if t.timer != nil {
			t.timer.Stop()
		}
		t.timer = time.AfterFunc(after, func() { t.fire(onIdle) })
	}
}

func (t *idleTimer) fire(onIdle func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.active == 0 {
		onIdle()
	}
}

func (t *idleTimer) stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.timer != nil {
		t.timer.Stop()
	}
}
