//go:build !linux

package reap

import "context"

// Orphans has nothing to do here.
func Orphans(context.Context) {}
