package file

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/internal/catchup"
)

const saveTimeout = 10 * time.Second

// A source delivers a follower's records on one lane, and commits cumulatively. It keeps each record until it is
// committed, so it can redeliver even from a file that has since been truncated.
type source struct {
	config Config
	lane   string
	wake   chan struct{} // tells Poll that Advance has changed something

	reading  sync.Mutex // guards follower, which Close may reach while a stuck Poll still has it
	follower *follower

	saving *semaphore.Weighted // keeps saves in order

	mu      sync.Mutex
	pending []record  // read and not committed, oldest first
	sent    int       // how many of pending were delivered in this round
	round   *round    // replaced by each rewind
	resume  time.Time // when the last rewind's backoff ends
	backoff *retry.Backoff
	next    *position // a generation that starts once pending is empty

	committed savedPositions
	changes   int64 // counts those of committed
	unsaved   bool
	saveErr   error

	// Counts of records since the source was opened.
	passed, saved int64
	unread        int64 // an estimate of those after pending; negative if unknown
	goals         catchup.Tracker[int64]
}

// A round is the payload of the messages delivered between two rewinds. Those of an earlier round have been or will be
// delivered again, so their outcomes do not count.
type round struct{ _ byte } // not empty, so that each has its own address

var (
	_ producer.Producer        = (*source)(nil)
	_ producer.BacklogReporter = (*source)(nil)
	_ producer.Diagnoser       = (*source)(nil)
)

func newSource(config Config, follower *follower, start savedPositions) *source {
	return &source{
		config:    config,
		lane:      filepath.Base(config.Path),
		wake:      make(chan struct{}, 1),
		follower:  follower,
		saving:    semaphore.NewWeighted(1),
		round:     new(round),
		backoff:   retry.New(100*time.Millisecond, 30*time.Second),
		unread:    -1,
		committed: start,
	}
}

// Poll implements [producer.Source].
func (s *source) Poll(ctx context.Context) ([]*producer.Message, error) {
	for ctx.Err() == nil {
		messages, mayRead := s.deliver()
		if len(messages) > 0 {
			return messages, nil
		}
		// A generation is saved before its first line is read, so that a restart cannot number another file the same.
		if s.retrySave(ctx) && mayRead {
			progress, err := s.read(ctx)
			if err != nil {
				return nil, err
			}
			if progress {
				continue
			}
		}
		select {
		case <-ctx.Done():
		case <-s.wake:
		case <-time.After(s.config.PollInterval):
		}
	}
	return nil, ctx.Err()
}

// deliver returns the next pending records as messages. If there are none it says whether more may be read.
func (s *source) deliver() (messages []*producer.Message, mayRead bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next != nil && len(s.pending) == 0 {
		s.committed.begin(*s.next)
		s.changes, s.unsaved, s.next = s.changes+1, true, nil
	}
	if time.Now().Before(s.resume) {
		return nil, false
	}
	records := s.pending[s.sent:min(len(s.pending), s.sent+batchRecords)]
	s.sent += len(records)
	return messagesOf(records, s.lane, s.round), s.next == nil
}

func messagesOf(records []record, lane string, in *round) []*producer.Message {
	block := make([]producer.Message, len(records))
	messages := make([]*producer.Message, len(records))
	for i := range records {
		r, m := &records[i], &block[i]
		m.ID, m.Body, m.Defect, m.Time, m.Lane, m.Payload = r.id(), r.body, r.defect, r.read, lane, in
		messages[i] = m
	}
	return messages
}

func (r *record) id() string {
	var sum [8]byte
	binary.BigEndian.PutUint64(sum[:], uint64(r.end.Sum))
	id := strconv.AppendInt(make([]byte, 0, 64), r.end.Generation, 10)
	id = hex.AppendEncode(append(id, '~'), sum[:])
	return string(strconv.AppendInt(append(id, ':'), r.number, 10))
}

// read adds to pending, and reports whether there is something to do at once.
func (s *source) read(ctx context.Context) (progress bool, err error) {
	s.reading.Lock()
	defer s.reading.Unlock()
	step, err := s.follower.step(ctx)
	unread := s.follower.unread()

	s.mu.Lock()
	defer s.mu.Unlock()
	s.pending, s.next, s.unread = append(s.pending, step.records...), step.began, unread
	if !step.reached.IsZero() {
		s.goals.Aim(step.reached, s.passed+int64(len(s.pending)))
	}
	if len(step.records) > 0 {
		return true, nil // an error will come again
	}
	return step.began != nil, err
}

// Advance implements [producer.Producer]. A position that cannot be saved does not end the stream: it shows in
// Backlog, and nothing more is read until it has been.
func (s *source) Advance(ctx context.Context, batch []producer.Settled) error {
	s.mu.Lock()
	for _, settled := range batch {
		switch {
		case settled.Message.Payload != s.round:
		case s.config.Policy.Decide(settled.Outcome) == producer.Redeliver:
			s.round, s.sent, s.resume = new(round), 0, time.Now().Add(s.backoff.NextBackOff())
		default:
			s.committed.pass(&s.pending[0].end)
			s.changes, s.unsaved = s.changes+1, true
			s.pending[0] = record{}
			s.pending, s.sent, s.passed = s.pending[1:], s.sent-1, s.passed+1
			s.backoff.Reset()
		}
	}
	waiting := s.next != nil
	s.mu.Unlock()

	if s.save(ctx) == nil && waiting {
		chans.Signal(s.wake)
	}
	return nil
}

// retrySave saves a position that Advance will not: the start of a generation, or one whose save failed. It reports
// whether the store is up to date in those respects.
func (s *source) retrySave(ctx context.Context) bool {
	s.mu.Lock()
	due := s.unsaved && (s.saveErr != nil || s.committed.Lines == 0)
	s.mu.Unlock()
	return !due || s.save(ctx) == nil
}

// save stores the committed position, if it has changed.
func (s *source) save(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, saveTimeout)
	defer cancel()
	err := s.saving.Acquire(ctx, 1)
	if err == nil {
		defer s.saving.Release(1)
	}
	s.mu.Lock()
	at, changes, passed, unsaved := s.committed, s.changes, s.passed, s.unsaved
	at.Earlier = slices.Clone(at.Earlier)
	s.mu.Unlock()
	if !unsaved {
		return nil
	}
	if err == nil {
		err = savePosition(ctx, s.config, at)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil {
		s.saved, s.unsaved = passed, s.changes != changes
	}
	s.saveErr = err
	if !s.unsaved {
		s.saveErr = nil // a call that held the turn has saved it
	}
	return err
}

// Backlog implements [producer.BacklogReporter]. Lines that are yet to be read are estimated from their bytes.
func (s *source) Backlog(context.Context) (producer.Backlog, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	upTo := s.goals.Reach(time.Now(), func(goal int64) bool { return s.saved >= goal })
	backlog := producer.Backlog{
		Messages: s.passed - s.saved + int64(len(s.pending)) + s.unread,
		CaughtUp: !upTo.IsZero(), CaughtUpTo: upTo, Scope: producer.NodeScope,
	}
	if s.unread < 0 {
		backlog.Messages = -1
	}
	return backlog, s.saveErr
}

// Diagnose implements [producer.Diagnoser].
func (s *source) Diagnose() producer.Diagnosis { return s.follower.findings.Diagnose() }

// Close implements [producer.Source].
func (s *source) Close(ctx context.Context) error {
	s.reading.Lock()
	s.follower.close()
	s.reading.Unlock()
	return s.save(ctx)
}
