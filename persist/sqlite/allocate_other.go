//go:build !linux

package sqlite

import "os"

// allocate does nothing: only Linux sets space aside.
func allocate(*os.File, int64, int64) error { return nil }
