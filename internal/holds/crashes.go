package holds

import (
	"slices"
	"time"
)

// This many crashes within the window call for a quarantine, unless a healthy run of calls comes between them.
const (
	CrashLimit  = 5
	CrashWindow = time.Minute
	HealthyRun  = 100
)

// Crashes counts the recent crashes of one trigger or sink. Its zero value has none. It is not safe for concurrent use.
type Crashes struct {
	times     []time.Time
	successes int
}

// Add counts a crash and returns how many there now are. At [CrashLimit] the count starts again.
func (c *Crashes) Add() int {
	c.times = slices.DeleteFunc(c.times, func(t time.Time) bool { return time.Since(t) >= CrashWindow })
	c.times, c.successes = append(c.times, time.Now()), 0
	count := len(c.times)
	if count >= CrashLimit {
		c.times = nil
	}
	return count
}

// NoteSuccess counts a call that did not crash.
func (c *Crashes) NoteSuccess() {
	if c.times == nil {
		return
	}
	c.successes++
	if c.successes >= HealthyRun {
		c.times = nil
	}
}
