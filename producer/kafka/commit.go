package kafka

import (
	"context"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/retry"
)

// A committer is the goroutine that brings the group's offsets up to each partition's done position.
type committer struct {
	// wanted holds a token while some partition may need a commit.
	wanted chan struct{}
	// sending is held for the length of a commit, so that an older one cannot land after a newer.
	sending chans.Mutex
	// stop returns once the goroutine has ended.
	stop func()
	// stalled is set while commits have been failing for the request timeout. The member's mutex guards it.
	stalled error
}

func (m *member) startCommitter(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	ended := make(chan struct{})
	m.committer = committer{
		wanted:  make(chan struct{}, 1),
		sending: chans.NewMutex(),
		stop:    func() { cancel(); <-ended },
	}
	go func() {
		defer close(ended)
		for chans.Receive(ctx, m.committer.wanted) == nil {
			if m.commitUntilDone(ctx) != nil || retry.Sleep(ctx, m.config.CommitInterval) != nil {
				return
			}
		}
	}()
}

// commitSoon wakes the committer if the partition has moved. The caller holds mu.
func (m *member) commitSoon(p *partition) {
	if p.needsCommit() {
		chans.Signal(m.committer.wanted)
	}
}

// handOver makes a last, bounded effort to commit.
func (m *member) handOver(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, min(handoverTimeout, m.config.RequestTimeout))
	defer cancel()
	return m.commitUntilDone(ctx)
}

// commitUntilDone retries until nothing is left to commit, or returns the last failure once ctx has ended.
func (m *member) commitUntilDone(ctx context.Context) error {
	began := time.Now()
	// A retry counts towards the broker's limit too. The cap leaves a hand-over time for several.
	first := min(max(50*time.Millisecond, m.config.CommitInterval), 500*time.Millisecond)
	for backoff := retry.New(first, 2*time.Second); ; {
		err := m.commit(ctx)
		if err == nil || time.Since(began) >= m.config.RequestTimeout && ctx.Err() == nil {
			m.setStalled(err)
		}
		if err == nil || retry.Sleep(ctx, backoff.NextBackOff()) != nil {
			return err
		}
	}
}

func (m *member) setStalled(err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch was := m.committer.stalled; {
	case err != nil && was == nil:
		m.config.Logger.Warn("commits are failing and will be retried", "group", m.config.Group, "error", err)
	case err == nil && was != nil:
		m.config.Logger.Info("commits are no longer failing", "group", m.config.Group)
	}
	m.committer.stalled = err
}

func (m *member) commit(ctx context.Context) error {
	if _, offsets, _ := m.uncommitted(); len(offsets) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, m.config.RequestTimeout)
	defer cancel()
	if err := m.committer.sending.Lock(ctx); err != nil {
		return fmt.Errorf("waiting for an earlier commit: %w", err)
	}
	defer m.committer.sending.Unlock()

	as, offsets, owners := m.uncommitted()
	accepted, err := m.cluster.commit(ctx, as, offsets)
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, id := range accepted {
		owners[id].committed = offsets[id]
		m.place.noteCommit(id, offsets[id].Offset)
	}
	return err
}

// uncommitted returns what there is to commit, and the membership under which the member holds it.
//
// A broker does not check who owns a partition, only that the committer's group generation is the present one. That
// is enough, provided both are read in one step: the client does not rejoin until a revocation has taken mu, and the
// partition gets its next owner only in a later group generation.
func (m *member) uncommitted() (as membership, offsets map[partitionID]position, owners map[partitionID]*partition) {
	m.mu.Lock()
	defer m.mu.Unlock()
	offsets, owners = map[partitionID]position{}, map[partitionID]*partition{}
	for _, p := range m.partitions {
		if p.needsCommit() {
			offsets[p.id], owners[p.id] = p.done, p
		}
	}
	as.id, as.generation = m.client.GroupMetadata()
	return as, offsets, owners
}
