package chans

import "context"

// A Mutex is a lock whose wait can be given up. It holds a token while it is free, so receiving from it in a select
// takes the lock. Make one with NewMutex.
type Mutex chan struct{}

// NewMutex returns a mutex that is free.
func NewMutex() Mutex {
	m := make(Mutex, 1)
	m.Unlock()
	return m
}

// Lock waits for the mutex, or returns ctx's error. It takes a free mutex even if ctx has ended.
func (m Mutex) Lock(ctx context.Context) error {
	if m.TryLock() {
		return nil
	}
	return Receive(ctx, m)
}

// TryLock takes the mutex if it is free, and reports whether it did.
func (m Mutex) TryLock() bool {
	select {
	case <-m:
		return true
	default:
		return false
	}
}

// Unlock frees the mutex. Any goroutine may call it.
func (m Mutex) Unlock() { m <- struct{}{} }
