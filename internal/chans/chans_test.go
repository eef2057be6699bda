package chans_test

import (
	"context"
	"errors"
	"testing"

	"github.com/triggerd/triggerd/internal/chans"
)

func TestSignalsAreKeptAndMerged(t *testing.T) {
	c := make(chan struct{}, 1)
	chans.Signal(c)
	chans.Signal(c)
	if err := chans.Receive(t.Context(), c); err != nil || len(c) != 0 {
		t.Errorf("after two signals and one receive: %v, with %d left", err, len(c))
	}
}

func TestAMutexIsGivenUpOnOnlyWhileItIsHeld(t *testing.T) {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	m := chans.NewMutex()
	if err := m.Lock(ended); err != nil {
		t.Fatalf("locking a free mutex: %v", err)
	}
	if err := m.Lock(ended); !errors.Is(err, context.Canceled) {
		t.Fatalf("locking a held mutex: %v", err)
	}
	m.Unlock()
	if !m.TryLock() || m.TryLock() {
		t.Error("TryLock did not succeed exactly once")
	}
}
