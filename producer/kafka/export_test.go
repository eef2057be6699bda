package kafka

import "time"

// ShortenDelays must be called before any source is opened.
func ShortenDelays() { longTransaction, longUnread = 200*time.Millisecond, 500*time.Millisecond }

// NewCheckpoints returns checkpoints that the package takes for a durable store.
func NewCheckpoints() *Checkpoints { return new(Checkpoints) }

type Checkpoints struct{ memoryCheckpoints }
