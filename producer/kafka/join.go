package kafka

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

const (
	// rejoinGrace is how long a rebalance may take before a member that was in the group stops being ready.
	rejoinGrace = 10 * time.Second
	// rebalanceTimeout is how long the group waits for a live member to join again.
	rebalanceTimeout = time.Minute
)

// joining follows a member's way into the group. The broker answers every other request while a join is held up, as
// by a peer that died in mid-rebalance or by a group that is full, so nothing else shows that no records can come.
type joining struct {
	// since is when the present attempt began, or nil while the member is in the group. The client's hook sets it, and
	// cannot take the member's mutex, which guards the other fields.
	since atomic.Pointer[time.Time]
	// awaited holds the partitions that have been assigned, and whose offsets are not yet known.
	awaited map[partitionName]struct{}
	// admitted is set once the member has been in the group.
	admitted bool
	// refusal is the broker's last answer in this attempt, if there was one.
	refusal error
}

func (j *joining) begin() { j.since.CompareAndSwap(nil, new(time.Now())) }

func (j *joining) isOver() bool { return j.since.Load() == nil }

// OnBrokerWrite implements [kgo.HookBrokerWrite].
func (j *joining) OnBrokerWrite(_ kgo.BrokerMetadata, key int16, _ int, _, _ time.Duration, _ error) {
	if key == kmsg.JoinGroup.Int16() {
		j.begin()
	}
}

func (j *joining) endIfComplete() {
	if len(j.awaited) == 0 {
		j.admitted, j.refusal = true, nil
		j.since.Store(nil)
	}
}

// onJoined is called at the end of every rebalance, with the partitions that it has added.
func (m *member) onJoined(_ context.Context, _ *kgo.Client, added map[string][]int32) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for topic, numbers := range added {
		for _, number := range numbers {
			m.joining.awaited[partitionName{topic, number}] = struct{}{}
		}
	}
	m.joining.endIfComplete()
}

// joinFault describes an attempt to join that has lasted at least as long as a limit, or returns nil. The caller holds
// mu.
func (m *member) joinFault(limit time.Duration) error {
	since := m.joining.since.Load()
	if since == nil || time.Since(*since) < limit {
		return nil
	}
	lasted := time.Since(*since).Round(time.Second)
	waiting := fmt.Sprintf("waiting to join group %q, for %v so far", m.config.Group, lasted)
	if m.joining.refusal != nil {
		return fmt.Errorf("%s: %w", waiting, m.joining.refusal)
	}
	return fmt.Errorf("%s; a member that has died holds the group up until its session times out", waiting)
}

// Ready implements [producer.ReadinessReporter].
func (s *source) Ready() error {
	m := s.member.Load()
	m.mu.Lock()
	defer m.mu.Unlock()
	var limit time.Duration
	if m.joining.admitted {
		limit = rejoinGrace
	}
	if err := m.joinFault(limit); err != nil {
		return fmt.Errorf("kafka: %w", err)
	}
	return nil
}
