package task

import (
	"context"
	"runtime"
	"sync/atomic"
)

// A Pool bounds the programs that run at once, first come first served. It is safe for concurrent use.
type Pool struct {
	slots   chan struct{}
	waiting atomic.Int64
}

// NewPool returns a pool of the given size. Zero or less gives the number of processors, and at least 4.
func NewPool(size int) *Pool {
	if size <= 0 {
		size = max(runtime.GOMAXPROCS(0), 4)
	}
	return &Pool{slots: make(chan struct{}, size)}
}

// PoolUse is a pool at one moment.
type PoolUse struct{ Size, Running, Waiting int }

// Use says how many programs are running, and how many wait their turn. It does not block.
func (p *Pool) Use() PoolUse {
	return PoolUse{Size: cap(p.slots), Running: len(p.slots), Waiting: int(p.waiting.Load())}
}

func (p *Pool) acquire(ctx context.Context) error {
	p.waiting.Add(1)
	defer p.waiting.Add(-1)
	select {
	case p.slots <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (p *Pool) release() { <-p.slots }
