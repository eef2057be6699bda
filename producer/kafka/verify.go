package kafka

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer/internal/checkpoint"
)

// This file decides when a member checks a [logIdentity]. A check reads a batch of records, so it is made only when
// the log may have been replaced: on assignment, after a failed fetch or a lost connection, and when offsets go back.
// No message of the member's is polled until the check has passed.

const (
	// verifyPeriod is how often a log is checked without such a sign.
	verifyPeriod = 5 * time.Minute
	// verifyWait is how long a fetch waits for records while a check is due.
	verifyWait = 10 * time.Millisecond
	// verifyBackoff is the wait after a check that could not be made.
	verifyBackoff = 500 * time.Millisecond
)

// disconnections is a hook of the client's. It takes no lock, as the client may hold its own during the call.
type disconnections struct{ seen atomic.Bool }

// OnBrokerDisconnect implements [kgo.HookBrokerDisconnect].
func (d *disconnections) OnBrokerDisconnect(kgo.BrokerMetadata, net.Conn) { d.seen.Store(true) }

// markUnverified has a partition's log checked before more of it is polled, unless it has a topic ID. The caller holds
// mu.
func (m *member) markUnverified(p *partition) {
	if p.id.topicID.isZero() {
		m.unverified[p] = struct{}{}
		m.interrupt()
	}
}

// markUnverifiedIfDisconnected covers a topic that is replaced while the client cannot see it. The caller holds
// mu.
func (m *member) markUnverifiedIfDisconnected() {
	if m.disconnections.seen.Swap(false) {
		m.markAllUnverified()
	}
}

func (m *member) markAllUnverified() {
	for _, p := range m.partitions {
		m.markUnverified(p)
	}
}

// logsVerified reports whether the group's commits are known to belong to the logs that are there now. It can speak
// only for this member's partitions, so it waits for those to be assigned.
func (m *member) logsVerified() bool {
	if !slices.ContainsFunc(m.cluster.topics.Load().names, m.place.lackedID) {
		return true
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.joining.isOver() && len(m.unverified) == 0 && m.obsolete == nil
}

// verifyLogs checks the logs that need it, and reports whether the fetched records may now be polled. Only poll
// calls it.
func (m *member) verifyLogs(ctx context.Context) bool {
	unverified := m.unverifiedPartitions()
	if len(unverified) == 0 {
		return true
	}
	if wait := time.Until(m.verifyAgainAt); wait > 0 {
		if !m.hasUnverifiedRecords() {
			return true
		}
		if retry.Sleep(ctx, wait) != nil {
			return false
		}
	}
	err := m.verifyEach(ctx, unverified)
	if err != nil && ctx.Err() == nil {
		m.setFault(fmt.Errorf("checking whether a topic was recreated: %w", err), verifyBackoff)
		m.verifyAgainAt = time.Now().Add(verifyBackoff)
	}
	return err == nil || !m.hasUnverifiedRecords()
}

func (m *member) unverifiedPartitions() (unverified []*partition) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.obsolete != nil {
		return nil
	}
	for p := range m.unverified {
		unverified = append(unverified, p)
	}
	return unverified
}

// hasUnverifiedRecords lets the other partitions go on while one that has no leader cannot be checked.
func (m *member) hasUnverifiedRecords() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.ContainsFunc(m.unpolled, func(r run) bool {
		_, unverified := m.unverified[r.generation.partition]
		return unverified
	})
}

func (m *member) verifyEach(ctx context.Context, unverified []*partition) error {
	surveying, cancel := context.WithTimeout(ctx, m.config.RequestTimeout)
	defer cancel()
	found, err := m.cluster.surveyTopics(surveying)
	if err == nil {
		err = m.cluster.listOffsets(surveying, found, logStart, highWatermark)
	}
	if err != nil {
		return err
	}
	for _, p := range unverified {
		extent, exists := found.partitions[p.id]
		switch {
		case !exists:
			m.mu.Lock()
			m.requestReplacement(p.id.topic)
			m.mu.Unlock()
		case extent.leader < 0:
			err = cmp.Or(err, found.leaderless)
		default:
			err = cmp.Or(m.verify(ctx, p, extent), err)
		}
	}
	return err
}

func (m *member) verify(ctx context.Context, p *partition, extent span) error {
	ctx, cancel := context.WithTimeout(ctx, m.config.RequestTimeout)
	defer cancel()
	was, is, err := m.cluster.identify(ctx, p.id, extent)
	if err != nil {
		return err
	}
	replaced := is.Replacements != was.Replacements
	// A broker may keep the commits of a deleted topic. This commit precedes the save, so that a crash between the two
	// cannot leave the new log with the old one's offset. Another cluster's commits are its own, and a mirroring tool
	// may have translated them.
	if replaced && is.Cluster == was.Cluster && was.TopicID == "" {
		if err := m.commitStart(ctx, p, extent.start); err != nil {
			return err
		}
	}
	if is != was {
		if err := checkpoint.Save(ctx, m.config.Checkpoints, identityName(m.config, p.id), is); err != nil {
			return err
		}
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	prefix := p.id.messageIDPrefix(is.Tag)
	switch {
	case replaced, p.idPrefix != "" && p.idPrefix != prefix:
		m.requestReplacement(p.id.topic)
	case p.idPrefix == "": // Advance reads it without the lock, once there are messages.
		p.idPrefix = prefix
	}
	p.verifiedAt, p.recognisable = time.Now(), is.Digest != ""
	delete(m.unverified, p)
	return nil
}

// commitStart moves the group to the start of a log that has replaced the partition's.
func (m *member) commitStart(ctx context.Context, p *partition, start int64) error {
	m.mu.Lock()
	p.raiseBarrier(position{Epoch: -1, Offset: start})
	p.committed = nowhere
	m.backOff(p, nil)
	m.mu.Unlock()
	if err := m.commit(ctx); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if p.needsCommit() {
		return fmt.Errorf("partition %s was revoked", p.lane)
	}
	return nil
}
