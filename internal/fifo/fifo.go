// Package fifo is a first-in, first-out queue that grows on demand.
package fifo

// A Queue is a ring buffer. Its zero value is empty and holds no memory. It is not safe for concurrent use.
type Queue[T any] struct {
	ring []T // the length is zero or a power of two
	head int
	size int
}

// Len returns the number of items queued.
func (q *Queue[T]) Len() int { return q.size }

// Push adds an item at the back.
func (q *Queue[T]) Push(item T) {
	if q.size == len(q.ring) {
		grown := make([]T, max(2, 2*len(q.ring)))
		copy(grown[copy(grown, q.ring[q.head:]):], q.ring[:q.head])
		q.ring, q.head = grown, 0
	}
	q.ring[(q.head+q.size)&(len(q.ring)-1)] = item
	q.size++
}

// Front returns the oldest item. The queue must not be empty.
func (q *Queue[T]) Front() T { return q.ring[q.head] }

// At returns the item that has i others before it. There must be one.
func (q *Queue[T]) At(i int) T { return q.ring[(q.head+i)&(len(q.ring)-1)] }

// Pop removes and returns the oldest item. The queue must not be empty.
func (q *Queue[T]) Pop() T {
	var zero T
	item := q.ring[q.head]
	q.ring[q.head] = zero
	q.head = (q.head + 1) & (len(q.ring) - 1)
	q.size--
	return item
}

// Trim gives back the memory of an empty queue.
func (q *Queue[T]) Trim() {
	if q.size == 0 {
		*q = Queue[T]{}
	}
}
