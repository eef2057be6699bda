package kafka

import (
	"context"
	"time"
)

// gapProbeBytes bounds the fetch that looks into a gap, once a partition has stood idle short of its end for two
// fetches.
const gapProbeBytes = 256 << 10

// A stall is an offset at which a partition was seen idle with more of its log to come.
type stall struct {
	offset int64
	since  time.Time
	// explained is set once a message is known to wait there, which only needs polling.
	explained bool
}

// reconcile finds the cases in which the group would stay behind for ever although this member has nothing to do.
func (m *member) reconcile(ctx context.Context, found survey) {
	for p, from := range m.compareWith(found) {
		m.skipGap(ctx, p, found.partitions[p.id].leader, from)
	}
}

// compareWith acts on each difference between the member's partitions and a survey. It returns the offsets at which
// partitions have stalled.
func (m *member) compareWith(found survey) map[*partition]int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.markUnverifiedIfDisconnected()
	stalled := map[*partition]int64{}
	for _, p := range m.partitions {
		if id, exists := found.topics[p.id.topic]; exists && id != p.id.topicID {
			m.requestReplacement(p.id.topic)
		}
		span, known := found.partitions[p.id]
		if !known || span.leader < 0 {
			continue
		}
		m.lookForReplacement(p, span)
		if !p.idle() {
			continue
		}
		// The group no longer has a commit, as when one that timed out lands after its successor.
		if span.committed < p.done.Offset {
			p.committed = nowhere
			m.commitSoon(p)
		}
		switch from := max(p.done.Offset, span.start); {
		case p.current.fetched >= 0 && p.current.fetched < span.start:
			m.trimmed[p] = span.start
			m.interrupt()
		case from >= span.end:
		case p.stall.since.IsZero() || p.stall.offset != from:
			p.stall = stall{offset: from, since: time.Now()}
		case !p.stall.explained && time.Since(p.stall.since) >= 2*m.config.FetchWait:
			stalled[p] = from
		}
	}
	return stalled
}

// lookForReplacement looks for signs that a log is not the one that the member has been reading. The caller holds mu.
func (m *member) lookForReplacement(p *partition, extent span) {
	if extent.committed > extent.high && !p.id.topicID.isZero() {
		m.warnOfTruncation(p.id.partitionName, extent.high, extent.committed)
	}
	// The member may be ahead of the log's end only because it has moved on since the survey. That can happen at every
	// survey of a busy partition, so it causes one check a second at most.
	age := time.Since(p.verifiedAt)
	ahead := extent.high < p.done.Offset && age >= time.Second
	commitGone := extent.committed < 0 && p.committed.Offset >= 0
	if ahead || commitGone || age >= verifyPeriod {
		m.markUnverified(p)
	}
}

// skipGap commits past offsets that hold no message. The consumer passes aborted records, and batches that compaction
// has emptied, in silence. So when they end the log, nothing else tells the member to commit them.
func (m *member) skipGap(ctx context.Context, p *partition, leader int32, from int64) {
	records, next, err := m.cluster.fetch(ctx, lookup{id: p.id, leader: leader, offset: from, maxBytes: gapProbeBytes})
	if err != nil {
		m.config.Logger.Debug("looking for a gap in the log", "partition", p.lane, "error", err)
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if _, unverified := m.unverified[p]; unverified || !p.idle() || p.done.Offset > from {
		return
	}
	p.stall.explained = len(records) > 0
	if !p.stall.explained {
		p.current.fetched = max(p.current.fetched, next)
		p.readTo(position{Epoch: -1, Offset: next}, 0)
		m.commitSoon(p)
	}
}
