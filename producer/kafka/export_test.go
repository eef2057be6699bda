package kafka

import "time"

// ShortenDelays must be called before any source is opened.
func ShortenDelays() { longTransaction, longUnread = 200*time.Millisecond, 500*time.Millisecond }
