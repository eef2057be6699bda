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

// A feed gives the records of a stream: a follower those of one path, and a fileSet those of a glob.
type feed interface {
	producer.Diagnoser
	step(ctx context.Context) (step, error)
	unread() int64
	close()
}

// A source delivers a feed's records on one lane, and commits cumulatively. It keeps each record until it is
// committed, so it can redeliver even from a file that has since been truncated.
type source struct {
	config Config
	wake   chan struct{} // tells Poll that Advance has changed something

	reading sync.Mutex // guards feed, which Close may reach while a stuck Poll still has it
	feed    feed

	saving *semaphore.Weighted // keeps saves in order

	mu      sync.Mutex
	pending []record  // read and not committed, oldest first
	sent    int       // how many of pending were delivered in this round
	round   *round    // replaced by each rewind
	resume  time.Time // when the last rewind's backoff ends
	backoff *retry.Backoff
	next    *step // has a generation or a table that starts once pending is empty

	committed savedPositions
	changes   int64 // counts those of committed
	unsaved   bool
	begun     int64 // the count of changes at the last new table, until that is saved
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

func newSource(config Config, feed feed, start savedPositions) *source {
	return &source{
		config:    config,
		wake:      make(chan struct{}, 1),
		feed:      feed,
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
		if s.next.table != nil {
			s.committed.Table, s.begun = s.next.table, s.changes+1
		} else {
			s.committed.begin(*s.next.began)
		}
		s.changes, s.unsaved, s.next = s.changes+1, true, nil
	}
	if time.Now().Before(s.resume) {
		return nil, false
	}
	records := s.pending[s.sent:min(len(s.pending), s.sent+batchRecords)]
	s.sent += len(records)
	return messagesOf(records, s.config, s.round), s.next == nil
}

func messagesOf(records []record, config Config, in *round) []*producer.Message {
	lane := filepath.Base(config.Path)
	block := make([]producer.Message, len(records))
	messages := make([]*producer.Message, len(records))
	for i := range records {
		r, m := &records[i], &block[i]
		m.ID, m.Body, m.Defect, m.Time, m.Lane, m.Payload = r.id(), r.body, r.defect, r.read, lane, in
		m.Topic = config.Path
		if r.origin != nil {
			m.Topic = r.origin.topic
		}
		messages[i] = m
	}
	return messages
}

func (r *record) id() string {
	var sum [8]byte
	binary.BigEndian.PutUint64(sum[:], uint64(r.end.Sum))
	id := make([]byte, 0, 64)
	if r.origin != nil {
		id = append(id, r.origin.idPrefix...)
	} else {
		id = strconv.AppendInt(id, r.end.Generation, 10)
	}
	id = hex.AppendEncode(append(id, '~'), sum[:])
	return string(strconv.AppendInt(append(id, ':'), r.number, 10))
}

// read adds to pending, and reports whether there is something to do at once.
func (s *source) read(ctx context.Context) (progress bool, err error) {
	s.reading.Lock()
	defer s.reading.Unlock()
	step, err := s.feed.step(ctx)
	unread := s.feed.unread()

	s.mu.Lock()
	defer s.mu.Unlock()
	s.pending, s.unread = append(s.pending, step.records...), unread
	if step.began != nil || step.table != nil {
		s.next = &step
	}
	if !step.reached.IsZero() {
		s.goals.Aim(step.reached, s.passed+int64(len(s.pending)))
	}
	if len(step.records) > 0 {
		return true, nil // an error will come again
	}
	return s.next != nil, err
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
			s.committed.pass(&s.pending[0])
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

// retrySave saves a position that Advance will not: the start of a generation, a new table, or one whose save failed.
// It reports whether the store is up to date in those respects.
func (s *source) retrySave(ctx context.Context) bool {
	s.mu.Lock()
	unread := len(s.config.Glob) == 0 && s.committed.Lines == 0
	due := s.unsaved && (s.saveErr != nil || s.begun > 0 || unread)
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
	at.Earlier, at.Table = slices.Clone(at.Earlier), at.Table.clone()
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
		if s.begun <= changes {
			s.begun = 0
		}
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
func (s *source) Diagnose() producer.Diagnosis { return s.feed.Diagnose() }

// Close implements [producer.Source].
func (s *source) Close(ctx context.Context) error {
	s.reading.Lock()
	s.feed.close()
	s.reading.Unlock()
	return s.save(ctx)
}
