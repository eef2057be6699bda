package state

import (
	"fmt"
	"sync"

	"github.com/triggerd/triggerd/triggers/internal/keyed"
)

// timerFailures counts the attempts of the timers that have crashed their trigger. The zero value is ready to use.
type timerFailures struct {
	mu    sync.Mutex
	byKey map[string]timerFailure
}

type timerFailure struct {
	due      int64 // tells the timer from a later one of the same key
	attempts int
	err      error
}

func timerError(key string, err error) error {
	return fmt.Errorf("the timer of key %.100q: %w", key, err)
}

// add records a crash, and returns how many of the timer's crashes have counted as attempts.
func (f *timerFailures) add(timer Timer, crash error, counted bool) (attempts int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	due := timer.Due.UnixNano()
	if last := f.byKey[timer.Key]; last.due == due {
		attempts = last.attempts
	}
	if counted {
		attempts++
	}
	if f.byKey == nil {
		f.byKey = map[string]timerFailure{}
	}
	f.byKey[timer.Key] = timerFailure{due: due, attempts: attempts, err: crash}
	return attempts
}

// pending returns the crash of a timer that waits for another attempt, or nil. On the way it forgets timers that have
// since fired or been changed.
func (f *timerFailures) pending(table *keyed.Table) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	for key, failure := range f.byKey {
		if kept, _ := table.Get(key); kept.Timer == failure.due {
			return timerError(key, failure.err)
		}
		delete(f.byKey, key)
	}
	return nil
}

func (f *timerFailures) clear() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.byKey = nil
}
