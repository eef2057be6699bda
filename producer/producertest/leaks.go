package producertest

import (
	"context"
	"fmt"
	"runtime/pprof"
	"strings"
	"sync/atomic"
)

// A goroutineTag marks the goroutines that descend from one producer's methods. It is a profiler label, which children
// inherit, so parallel tests and servers in the same process do not disturb the search for leaks.
type goroutineTag string

var tags atomic.Int64

func newGoroutineTag() goroutineTag { return goroutineTag(fmt.Sprint("trial-", tags.Add(1))) }

func (g goroutineTag) do(f func()) {
	pprof.Do(context.Background(), pprof.Labels("producertest", string(g)), func(context.Context) { f() })
}

// running returns the stacks of the tagged goroutines, or "" if there are none.
func (g goroutineTag) running() string {
	var profile strings.Builder
	must("list goroutines", pprof.Lookup("goroutine").WriteTo(&profile, 1))
	var stacks []string
	for stack := range strings.SplitSeq(profile.String(), "\n\n") {
		if strings.Contains(stack, fmt.Sprintf("%q", g)) {
			stacks = append(stacks, stack)
		}
	}
	return strings.Join(stacks, "\n\n")
}
