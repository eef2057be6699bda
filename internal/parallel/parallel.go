// Package parallel divides the work on one batch among several cores.
package parallel

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// MaxWorkers bounds the goroutines of one batch, since a stream's other stages need cores too.
const MaxWorkers = 8

// Workers returns how many goroutines suit an amount of work, of which each needs at least enough to be worth starting.
func Workers(amount, enough int) int {
	if amount < 2*enough {
		return 1 // Asking for the number of cores takes a lock.
	}
	return min(amount/enough, runtime.GOMAXPROCS(0), MaxWorkers)
}

// Blocks calls work for the items from 0 to count, a block at a time, on as many goroutines as there are workers. The
// caller's is one of them. Blocks are begun in order, and no more are once a call has returned false. It returns how
// many items have been done, which are always the first ones. work must not panic.
func Blocks(count, blockLength, workers int, work func(worker, start, end int) (more bool)) (done int) {
	var taken atomic.Int64
	var stopped atomic.Bool
	run := func(worker int) {
		for !stopped.Load() {
			start := int(taken.Add(int64(blockLength))) - blockLength
			if start >= count {
				return
			}
			if !work(worker, start, min(start+blockLength, count)) {
				stopped.Store(true)
			}
		}
	}
	var others sync.WaitGroup
	for worker := 1; worker < workers; worker++ {
		others.Go(func() { run(worker) })
	}
	run(0)
	others.Wait()
	return min(int(taken.Load()), count)
}
