// Package chans holds the few idioms on channels that triggerd's goroutines share.
package chans

import "context"

// Signal wakes whoever receives from c, without waiting. The channel must have a buffer of one: the signal is then kept
// for a receiver that is busy, and any more before it receives are merged with it.
func Signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Receive waits for a signal or for c to be closed. It returns ctx's error if ctx ends first.
func Receive(ctx context.Context, c <-chan struct{}) error {
	select {
	case <-c:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// IsClosed reports whether c has been closed. Nothing may ever be sent on c. A nil channel is not closed.
func IsClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
