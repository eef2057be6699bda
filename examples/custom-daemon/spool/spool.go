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

	listed   time.Time            // when Backlog last listed the folder
	absentAt map[string]time.Time // for each file in that listing, the last one that lacked it, or zero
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

// Backlog gives the daemon its lag, its readiness, the end of a drain, and the time that timers wait for.
func (s *source) Backlog(context.Context) (producer.Backlog, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	asked := time.Now() // before the listing, so that no file which was there by then is missed
	entries, err := s.waiting()
	if err != nil {
		return producer.Backlog{Messages: -1}, err
	}
	// A file came after the last listing that lacked it, so everything up to that listing is dealt with. The file's own
	// time would not do, as a publisher may write it long before moving it in.
	upTo, absentAt := asked, map[string]time.Time{}
	for _, entry := range entries {
		absent, known := s.absentAt[entry.Name()]
		if !known {
			absent = s.listed
		}
		absentAt[entry.Name()] = absent
		if absent.Before(upTo) {
			upTo = absent
		}
	}
	s.listed, s.absentAt = asked, absentAt
	return producer.Backlog{
		Messages: int64(len(entries)), CaughtUp: !upTo.IsZero(), CaughtUpTo: upTo,
		Scope: producer.GroupScope, // the folder also has the files that other readers hold
	}, nil
}

// Close has nothing to give back: unsettled files are still in the folder.
func (*source) Close(context.Context) error { return nil }
