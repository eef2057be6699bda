package directory

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
)

const (
	maxBatch = 1024
	// maxQueue stops the scans while the store is away. The scan that crosses it is kept whole.
	maxQueue = 100_000
)

// A source scans within Poll, so it stands still under back-pressure.
type source struct {
	config   Config
	findings findings.List

	polling  sync.Mutex // guards this group, which Close may reach while a stuck Poll still has it
	ledger   *ledger
	settling map[digest]sighting
	queue    []queued
	looked   time.Time
	warnedAt time.Time // of the last return that was logged
	// scanned is when the last whole scan began. Once the queue is empty, the source has caught up to reach.
	scanned, reach time.Time

	mu      sync.Mutex
	backlog producer.Backlog
	err     error
}

// A sighting is when a version was first seen, and the last time at which it is known not to have been there.
type sighting struct{ first, absent time.Time }

type queued struct {
	version
	entry *entry
}

var _ producer.BacklogReporter = (*source)(nil)

func open(ctx context.Context, config Config) (*source, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	config, err := config.withDefaults()
	if err == nil {
		err = checkFolder(config.Path)
	}
	if err != nil {
		return nil, err
	}
	s := &source{config: config, backlog: producer.Backlog{Messages: -1, Scope: producer.NodeScope}}
	s.findings.Logger = config.Logger
	s.ledger, err = loadLedger(ctx, &s.config)
	return s, err
}

func checkFolder(path string) error {
	if info, err := os.Stat(path); err == nil && !info.IsDir() {
		return fmt.Errorf("%s is not a folder", path)
	}
	folder, err := os.Open(path)
	if err != nil {
		return err
	}
	if _, err = folder.ReadDir(1); errors.Is(err, io.EOF) {
		err = nil
	}
	return errors.Join(err, folder.Close())
}

// Poll implements [producer.Source]. A folder or a store that has gone away shows in Backlog until it returns.
func (s *source) Poll(ctx context.Context) ([]*producer.Message, error) {
	s.polling.Lock()
	defer s.polling.Unlock()
	// Nothing is yielded before it is in the checkpoint.
	for len(s.queue) == 0 || s.ledger.unsaved {
		pause := s.config.PollInterval
		if s.ledger.hasUnconfirmed() {
			pause = min(pause, s.ledger.grace())
		}
		if err := cmp.Or(retry.Sleep(ctx, time.Until(s.looked.Add(pause))), ctx.Err()); err != nil {
			return nil, err
		}
		s.look(ctx)
	}

	now := time.Now()
	messages := make([]*producer.Message, min(len(s.queue), maxBatch))
	for i, next := range s.queue[:len(messages)] {
		messages[i] = next.message(s.config.Path, now)
		if !next.entry.confirmed {
			next.entry.yielded = now
		}
	}
	s.queue = s.queue[len(messages):]
	if len(s.queue) == 0 {
		s.queue = nil
	}
	s.publishBacklog()
	return messages, nil
}

// look scans the folder, queues what is ready, and saves the ledger.
func (s *source) look(ctx context.Context) {
	began := time.Now()
	if len(s.queue) >= maxQueue {
		s.report(s.ledger.save(ctx, time.Time{}))
		s.looked = time.Now()
		return
	}
	found, scanErr := s.config.scan(ctx, "", nil)
	if ctx.Err() != nil {
		return
	}
	present := s.queueReady(found)
	if scanErr == nil {
		s.scanned, s.reach = began, began
		s.ledger.noteAbsent(found, present)
	}
	saveErr := s.ledger.save(ctx, time.Now().Add(-s.ledger.grace()))

	s.looked = time.Now()
	for _, seen := range s.settling {
		if seen.absent.Before(s.reach) {
			s.reach = seen.absent
		}
	}
	s.publishBacklog()
	if ctx.Err() == nil {
		s.report(cmp.Or(scanErr, saveErr))
	}
}

// queueReady queues the versions that are to be yielded, oldest first, and notes those that may still be changing.
func (s *source) queueReady(found []version) (present map[digest]bool) {
	now := time.Now()
	present = make(map[digest]bool, len(found))
	settling := map[digest]sighting{}
	for _, v := range found {
		d := v.digest()
		present[d] = true
		e, returned := s.ledger.lookUp(d)
		if returned {
			s.warnOfReturn(v)
		}
		if e == nil {
			seen, again := s.settling[d]
			if !again {
				seen = sighting{first: now, absent: s.scanned}
			}
			if now.Sub(seen.first) < s.config.Settle {
				settling[d] = seen
				continue
			}
			e = s.ledger.enter(d, now)
		}
		if !e.offered && e.needsRepeating(now) {
			s.queue = append(s.queue, queued{v, e})
		}
		e.path, e.offered = v.relativePath, true
	}
	s.settling = settling
	slices.SortStableFunc(s.queue, func(a, b queued) int { return a.modified.Compare(b.modified) })
	return present
}

// warnOfReturn reports a file that is moved out and back, which is how people ask for its job to be run again.
func (s *source) warnOfReturn(v version) {
	const key = "returned"
	if time.Since(s.warnedAt) >= s.config.PollInterval { // A volume that returns is logged once, and not for each file.
		s.findings.Clear(key)
		s.warnedAt = time.Now()
	}
	s.findings.Warn(key, fmt.Sprintf("%q is back with the same size and modification time, so it does not fire again "+
		"while the store has its events; touch it to have it fire", v.relativePath))
}

// Diagnose implements [producer.Diagnoser].
func (s *source) Diagnose() producer.Diagnosis { return s.findings.Diagnose() }

func (s *source) publishBacklog() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.backlog.Messages = int64(len(s.queue) + len(s.settling))
	if len(s.queue) == 0 && s.reach.After(s.backlog.CaughtUpTo) {
		s.backlog.CaughtUp, s.backlog.CaughtUpTo = true, s.reach
	}
}

func (s *source) report(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil && s.err == nil {
		s.config.Logger.Warn("the scan failed and will be repeated", "error", err)
	}
	s.err = err
}

// Backlog implements [producer.BacklogReporter], from the last scan. A file that changes again while it is settling
// counts as having arrived then, so one that never stops growing holds up nothing.
func (s *source) Backlog(context.Context) (producer.Backlog, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil {
		return producer.Backlog{Messages: -1}, fmt.Errorf("directory: %w", s.err)
	}
	return s.backlog, nil
}

// Close implements [producer.Source].
func (s *source) Close(ctx context.Context) error {
	if !s.polling.TryLock() {
		return errors.New("directory: a scan is stuck, so the list of files was not saved")
	}
	defer s.polling.Unlock()
	if err := s.ledger.save(ctx, time.Now()); err != nil {
		return fmt.Errorf("directory: %w", err)
	}
	return nil
}
