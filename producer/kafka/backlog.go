package kafka

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/internal/catchup"
)

// Backlog implements [producer.BacklogReporter] for the whole group, whichever members hold the partitions. It counts
// offsets, so markers, aborted records and compacted ones count until they are passed.
func (s *source) Backlog(ctx context.Context) (producer.Backlog, error) {
	ctx, cancel := context.WithTimeout(ctx, s.config.RequestTimeout)
	defer cancel()
	m := s.member.Load()
	unknown := producer.Backlog{Messages: -1, Scope: producer.GroupScope}
	if err := m.health(); err != nil {
		return unknown, fmt.Errorf("kafka: %w", err)
	}
	asked := time.Now()
	verified := m.logsVerified()
	found, err := s.cluster.survey(ctx)
	if err == nil {
		s.place.follow(found)
		m.reconcile(ctx, found)
		s.sharing.follow(ctx, found, m.joining.isOver())
		s.delays.follow(found, m.isOthers)
	}
	if err := cmp.Or(err, found.missing, found.leaderless, s.cluster.topics.Load().err); err != nil {
		return unknown, fmt.Errorf("kafka: %w", err)
	}
	s.progress.aim(asked, found)
	// Commits that may belong to an earlier log say nothing of this one.
	if !verified || !m.logsVerified() {
		return s.progress.unchanged(), nil
	}
	return s.progress.measure(asked, found), nil
}

// ends holds an offset for each partition.
type ends = map[partitionID]int64

// progress compares the group's commits with where the partitions ended at earlier times.
type progress struct {
	// goals has the high watermarks. Records wait behind an open transaction, so time cannot pass one.
	goals catchup.Tracker[ends]

	mu sync.Mutex
	// first has the ends that could be read when the source opened. A drain does not wait for a transaction to end.
	first    ends
	caughtUp bool
	upTo     time.Time
}

// aim notes where the partitions end.
func (p *progress) aim(asked time.Time, found survey) {
	stable, high := ends{}, ends{}
	for id, span := range found.partitions {
		stable[id], high[id] = span.end, span.high
	}
	if listed := found.list.asOf; !listed.IsZero() && listed.Before(asked) {
		asked = listed // A topic that was created since may hold earlier records than these.
	}
	p.goals.Aim(asked, high)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.first == nil {
		p.first = stable
	}
}

func (p *progress) measure(asked time.Time, found survey) producer.Backlog {
	passed := func(goal ends) bool {
		for id, span := range found.partitions {
			if span.next() < min(goal[id], span.high) {
				return false
			}
		}
		return true
	}
	var waiting int64
	for _, span := range found.partitions {
		waiting += span.waiting()
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.upTo = p.goals.Reach(asked, passed)
	p.caughtUp = p.caughtUp || !p.upTo.IsZero() || passed(p.first)
	return producer.Backlog{Messages: waiting, CaughtUp: p.caughtUp, CaughtUpTo: p.upTo, Scope: producer.GroupScope}
}

// unchanged repeats how far the group was last known to be, with no count.
func (p *progress) unchanged() producer.Backlog {
	p.mu.Lock()
	defer p.mu.Unlock()
	return producer.Backlog{Messages: -1, CaughtUp: !p.upTo.IsZero(), CaughtUpTo: p.upTo, Scope: producer.GroupScope}
}
