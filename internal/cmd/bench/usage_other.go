//go:build !unix

package main

import (
	"os"
	"time"
)

// peakRSS is unknown on this system, and the report says so.
func peakRSS(*os.ProcessState) int64 { return 0 }

var started = time.Now()

// ownCPUTime is unknown on this system too, so the time that has passed stands in for it.
func ownCPUTime() time.Duration { return time.Since(started) }
