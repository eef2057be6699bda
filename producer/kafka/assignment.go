package kafka

import (
	"context"
	"slices"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/internal/retry"
)

type groupOffsets = map[string]map[int32]kgo.Offset

// onAssigned takes on partitions and chooses where each is read from, given the group's commits.
func (m *member) onAssigned(ctx context.Context, offsets groupOffsets) (groupOffsets, error) {
	ctx, cancel := context.WithTimeout(ctx, m.config.RequestTimeout)
	defer cancel()
	found, err := m.cluster.surveyTopics(ctx)
	if err == nil {
		err = m.cluster.fetchCommits(ctx, found)
	}
	if err != nil {
		return nil, err
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	var lanes []string
	for topic, partitions := range offsets {
		for number := range partitions {
			delete(m.joining.awaited, partitionName{topic, number})
		}
		id, exists := found.topics[topic]
		if !exists {
			m.requestReplacement(topic)
			delete(offsets, topic)
			continue
		}
		for number, offset := range partitions {
			p := m.adopt(partitionID{partitionName{topic, number}, id})
			partitions[number] = m.chooseStart(p, offset, found.partitions[p.id])
			lanes = append(lanes, p.lane)
		}
	}
	m.joining.endIfComplete()
	m.logLanes("partitions assigned", lanes)
	return offsets, nil
}

// chooseStart begins a partition's first generation, given the offset that the client has from the group. The caller
// holds mu.
func (m *member) chooseStart(p *partition, offered kgo.Offset, surveyed span) kgo.Offset {
	defer m.commitSoon(p)
	if commit := offered.EpochOffset(); commit.Offset >= 0 && !surveyed.foreign {
		p.done = commit
		// A commit with another store's note is made again, so that the other store learns of this member at once.
		if storeOf(surveyed.note) == m.cluster.storeID {
			p.committed = commit
		}
		p.beginGeneration()
		return offered
	}
	saved := m.place.offset(p.id)
	if saved >= 0 && m.config.StartAt == Latest {
		p.done.Offset = saved
		p.beginGeneration()
		p.current.unsure = true
		return kgo.NewOffset().At(saved)
	}
	p.beginGeneration()
	p.current.fetched, p.current.unsure = saved, true
	return kgo.NewOffset().AtStart()
}

// adopt adds a partition that has no position yet. The caller holds mu.
func (m *member) adopt(id partitionID) *partition {
	m.drop(id.partitionName)
	p := &partition{
		member:    m,
		id:        id,
		lane:      id.String(),
		done:      nowhere,
		committed: nowhere,
		barrier:   nowhere,
		backoff:   retry.New(m.config.RedeliveryBackoff, m.config.MaxRedeliveryBackoff),
	}
	m.partitions[id.partitionName] = p
	if id.topicID.isZero() || m.place.lackedID(id.topic) {
		m.unverified[p] = struct{}{}
		m.interrupt()
	} else {
		p.idPrefix = id.messageIDPrefix(id.topicID.tag())
	}
	return p
}

// onRevoked commits what is settled and lets the partitions go. It does not wait for outstanding messages: the next
// owner reads them again.
func (m *member) onRevoked(ctx context.Context, _ *kgo.Client, revoked map[string][]int32) {
	if len(revoked) == 0 {
		return
	}
	if err := m.handOver(ctx); err != nil {
		m.config.Logger.Warn("the next owner will repeat some messages", "group", m.config.Group, "error", err)
	}
	m.release("partitions revoked", revoked)
}

// onLost commits nothing, since the partitions may already have another owner.
func (m *member) onLost(_ context.Context, _ *kgo.Client, lost map[string][]int32) {
	m.joining.begin()
	m.release("partitions lost", lost)
}

func (m *member) release(event string, partitions map[string][]int32) {
	m.mu.Lock()
	defer m.mu.Unlock()
	var lanes []string
	for topic, numbers := range partitions {
		for _, number := range numbers {
			if name := (partitionName{topic, number}); m.drop(name) {
				lanes = append(lanes, name.String())
			}
		}
	}
	m.logLanes(event, lanes)
}

// drop forgets a partition and reports whether the member had it. The caller holds mu.
func (m *member) drop(name partitionName) bool {
	delete(m.joining.awaited, name)
	p, owned := m.partitions[name]
	if owned {
		p.current = nil
		delete(m.partitions, name)
		delete(m.unverified, p)
		delete(m.trimmed, p)
		m.resume(p)
	}
	return owned
}

func (m *member) logLanes(event string, lanes []string) {
	if len(lanes) > 0 {
		slices.Sort(lanes)
		m.config.Logger.Info(event, "group", m.config.Group, "partitions", lanes)
	}
}
