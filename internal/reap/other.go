//go:build !linux

package reap

import "context"

// Orphans has nothing to do here.
func Orphans(context.Context) {}

// RunUnderInit does nothing on this system, and reports false.
func RunUnderInit() (code int, ran bool) { return 0, false }
