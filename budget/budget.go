// Package budget bounds the memory that a process spends on messages and events in flight. Make one [Budget], and give
// it to every broker.Manager, triggers.Runner and sink.Dispatcher of the process.
//
// Half of a budget is divided equally among its shares: one for each buffer, such as a stream's unacknowledged messages
// or a sink's undelivered events. The other half is lent to the buffers that are busy. Nothing here waits, and a buffer
// that is empty may always take one message. So buffers cannot deadlock over a budget, and one that is stuck can leave
// the others with less memory, but never with less than their equal part.
//
// A nil *Budget, and the nil *Share and *Loan that it gives, impose no limit.
package budget

import (
	"context"
	"sync"
)

const (
	// fewestParts keeps the first shares of a process from filling what will belong to those that are opened next.
	fewestParts = 8
	// leastLoan is a page that is still worth a query.
	leastLoan = 32 << 10
)

// A Budget is a number of bytes. It is safe for concurrent use.
type Budget struct {
	size int

	mu     sync.Mutex
	shares int
	held   int // as the shares and loans last reported
	lent   int // over half of size if some hold more than they were allowed
}

// New returns a budget of that many bytes. With none it returns nil, which bounds nothing.
func New(bytes int) *Budget {
	if bytes <= 0 {
		return nil
	}
	return &Budget{size: bytes}
}

// Size returns the bytes that New was given.
func (b *Budget) Size() int {
	if b == nil {
		return 0
	}
	return b.size
}

// Held returns the bytes that the buffers last reported. A message that is in two buffers counts twice.
func (b *Budget) Held() int {
	if b == nil {
		return 0
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.held
}

// unlent needs the lock.
func (b *Budget) unlent() int { return max(b.size/2-b.lent, 0) }

// A Share is one buffer's part of a budget. It is safe for concurrent use.
type Share struct {
	budget *Budget

	// The budget's lock guards these.
	held, lent int
	closed     bool
}

// Share returns a new share, which must be closed.
func (b *Budget) Share() *Share {
	if b == nil {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.shares++
	return &Share{budget: b}
}

// Limit records how many bytes the buffer holds, and returns how many it may hold until the next call: at least 1, and
// no more than most. While there is memory to lend that is at least twice held, so a busy buffer grows. Call it once
// for each batch that comes or goes.
func (s *Share) Limit(held, most int) int {
	if s == nil {
		return most
	}
	b := s.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	if s.closed {
		return most
	}
	b.lent -= s.lent
	granted := min(2*held, most, b.unlent())
	b.held += held - s.held
	s.held, s.lent = held, max(held, granted)
	b.lent += s.lent
	equalPart := b.size / 2 / max(b.shares, fewestParts)
	return max(min(equalPart, most), granted, 1)
}

// Close gives the share back. It may be called more than once.
func (s *Share) Close() {
	if s == nil {
		return
	}
	b := s.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	if !s.closed {
		s.closed = true
		b.shares--
		b.held -= s.held
		b.lent -= s.lent
	}
}

// A Loan is memory for one page of a reader that comes and goes, and so has no share. It is for one goroutine.
type Loan struct {
	budget *Budget
	bytes  int
}

// Borrow returns the size of the page that may be read, and a loan that must be returned. That is a quarter of what is
// left to lend, so that any number of loans fit, but at least 32 KiB and no more than most.
func (b *Budget) Borrow(most int) (bytes int, _ *Loan) {
	if b == nil {
		return most, nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	bytes = min(max(b.unlent()/4, leastLoan), most)
	b.held += bytes
	b.lent += bytes
	return bytes, &Loan{budget: b, bytes: bytes}
}

// Resize records the size that the page has turned out to have.
func (l *Loan) Resize(bytes int) {
	if l == nil {
		return
	}
	b := l.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	b.held += bytes - l.bytes
	b.lent += bytes - l.bytes
	l.bytes = bytes
}

// Return ends the loan. It may be called more than once.
func (l *Loan) Return() { l.Resize(0) }

type shareKey struct{}

// NewContext returns a context that carries a share.
func NewContext(ctx context.Context, share *Share) context.Context {
	return context.WithValue(ctx, shareKey{}, share)
}

// FromContext returns the share that ctx carries, or nil. The context of a source's opener, and that of its Poll, carry
// the share for what the source reads ahead. The source must not close it.
func FromContext(ctx context.Context) *Share {
	share, _ := ctx.Value(shareKey{}).(*Share)
	return share
}
