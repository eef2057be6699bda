// Package spool is a complete producer in one file, as an example. Its broker is a folder: a publisher renames a file
// ending in .msg into it, and the file is deleted once its message is committed.
package spool

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/producer"
)

const (
	batchSize       = 100
	scanPeriod      = 50 * time.Millisecond
	redeliveryDelay = 200 * time.Millisecond
)

// Opener reads a folder. Rejected files get the ending .dead.
func Opener(dir string) producer.Opener {
	return func(context.Context) (producer.Source, error) {
		s := &source{dir: dir, busy: map[string]time.Time{}}
		if _, err := s.waiting(); err != nil { // fail now, with the cause, rather than in Poll
			return nil, err
		}
		return s, nil
	}
}

type source struct {
	dir string

	mu   sync.Mutex           // Poll and Advance run at the same time
	busy map[string]time.Time // files not to deliver until the given time, or at all while that is zero
}

func (s *source) waiting() ([]os.DirEntry, error) {
	entries, err := os.ReadDir(s.dir)
	return slices.DeleteFunc(entries, func(e os.DirEntry) bool { return filepath.Ext(e.Name()) != ".msg" }), err
}

// Poll blocks until there are messages, and returns as soon as ctx ends.
func (s *source) Poll(ctx context.Context) ([]*producer.Message, error) {
	for {
		if batch, err := s.scan(); len(batch) > 0 || err != nil {
			return batch, err
		}
		select {
		case <-time.After(scanPeriod):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (s *source) scan() (batch []*producer.Message, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	entries, err := s.waiting()
	for _, entry := range entries {
		path := filepath.Join(s.dir, entry.Name())
		if until, busy := s.busy[path]; busy && (until.IsZero() || time.Now().Before(until)) {
			continue
		}
		info, infoErr := entry.Info()
		body, readErr := os.ReadFile(path)
		if err := errors.Join(infoErr, readErr); err != nil {
			return nil, err
		}
		s.busy[path] = time.Time{}
		batch = append(batch, &producer.Message{
			// The ID is the same on every redelivery, and differs if a later file takes the same name.
			ID:   fmt.Sprintf("%s@%d", entry.Name(), info.ModTime().UnixNano()),
			Body: body, Time: info.ModTime(), Payload: path,
		})
		if len(batch) == batchSize {
			break
		}
	}
	return batch, err
}

// Advance settles each message on its own, so a failure needs no barrier.
func (s *source) Advance(_ context.Context, batch []producer.Settled) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, settled := range batch {
		path := settled.Message.Payload.(string)
		delete(s.busy, path)
		switch producer.FailureFirst.Decide(settled.Outcome) {
		case producer.Commit:
			err = errors.Join(err, os.Remove(path))
		case producer.DeadLetter:
			err = errors.Join(err, os.Rename(path, path+".dead"))
		case producer.Redeliver:
			s.busy[path] = time.Now().Add(redeliveryDelay)
		}
	}
	return err
}

// Backlog gives the daemon its lag, its readiness, and the end of a drain.
func (s *source) Backlog(context.Context) (producer.Backlog, error) {
	entries, err := s.waiting()
	return producer.Backlog{Messages: int64(len(entries)), CaughtUp: len(entries) == 0}, err
}

// Close has nothing to give back: unsettled files are still in the folder.
func (*source) Close(context.Context) error { return nil }
