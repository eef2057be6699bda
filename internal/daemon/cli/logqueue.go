package cli

import (
	"bytes"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
)

const (
	// logQueueBytes is how much of the log may wait for its reader.
	logQueueBytes = 4 << 20
	// logFlushTimeout is how long the end of the process waits for that reader.
	logFlushTimeout = time.Second
)

// A logQueue is a writer that never blocks, so that a reader of the log that stalls or goes away holds up no work. Each
// write is a line. Those that do not fit, or cannot be written, are dropped and counted.
type logQueue struct {
	to io.Writer
	// onDropped is told how many lines were dropped, once the reader has caught up again. It may write.
	onDropped func(lines int64)
	dropped   atomic.Int64
	wake      chan struct{}
	done      chan struct{}

	mu      sync.Mutex
	lines   [][]byte
	bytes   int // in lines, and in those that are being written
	closing bool
}

func newLogQueue(to io.Writer) *logQueue {
	return &logQueue{to: to, wake: make(chan struct{}, 1), done: make(chan struct{})}
}

// start begins the writing, which ends with close.
func (q *logQueue) start(onDropped func(lines int64)) {
	q.onDropped = onDropped
	go q.run()
}

func (q *logQueue) Write(line []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.bytes+len(line) > logQueueBytes {
		q.dropped.Add(1)
		return len(line), nil
	}
	q.lines = append(q.lines, bytes.Clone(line))
	q.bytes += len(line)
	chans.Signal(q.wake)
	return len(line), nil
}

func (q *logQueue) run() {
	defer close(q.done)
	var reported int64
	for {
		lines, closing := q.take()
		if len(lines) == 0 {
			if closing {
				return
			}
			<-q.wake
			continue
		}
		written := false
		for _, line := range lines {
			written = q.writeOut(line)
		}
		if dropped := q.dropped.Load(); written && dropped > reported {
			q.onDropped(dropped - reported)
			reported = dropped
		}
	}
}

func (q *logQueue) take() (lines [][]byte, closing bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	lines, q.lines = q.lines, nil
	return lines, q.closing
}

func (q *logQueue) writeOut(line []byte) (written bool) {
	_, err := q.to.Write(line)
	if err != nil {
		q.dropped.Add(1)
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.bytes -= len(line)
	return err == nil
}

// close waits a moment for the lines that are left. If the reader has stalled, the goroutine ends with the process.
func (q *logQueue) close() {
	q.mu.Lock()
	q.closing = true
	q.mu.Unlock()
	chans.Signal(q.wake)
	select {
	case <-q.done:
	case <-time.After(logFlushTimeout):
	}
}
