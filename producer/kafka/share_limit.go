package kafka

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/producer/internal/checkpoint"
)

// nearLimitTimeout bounds a use of the store, so that one which is down does not hold up fetches or surveys for long.
const nearLimitTimeout = 2 * time.Second

// nearLimit keeps a list, in the checkpoints, of the records that are on their last deliveries.
//
// Kafka discards a record once it has been delivered a set number of times, and tells nobody. Failures, crashes and
// lost connections all count. So a record is listed before its last two deliveries are handled, and stays listed until
// it is accepted or rejected. If the group moves past a record that is still listed, Inspect reads it from the log.
//
// The nodes of a cluster share the list, and one's save can undo another's. So each puts its own entries back, until it
// has finished those records itself. That can deliver a record once more, and cannot lose one while the node lives.
type nearLimit struct {
	config Config
	name   string
	// from is the first delivery of a record that is listed.
	from int
	// syncing is held from a load of the list until its save.
	syncing chans.Mutex

	mu             sync.Mutex
	mine, finished map[listedRecord]bool
	// added is set if mine has grown since a save was last tried.
	added bool
}

// A listedRecord names its partition by the prefix of its message IDs, which tells a topic from one that replaces it.
type listedRecord struct {
	idPrefix string
	offset   int64
}

// listedOffsets is the checkpoint. It has the offsets, in order, by prefix.
type listedOffsets map[string][]int64

// newNearLimit takes the group's limit on deliveries, or zero if that is not known.
func newNearLimit(config Config, limit int) *nearLimit {
	return &nearLimit{
		config: config, name: config.Name + ":share:" + config.ShareGroup, syncing: chans.NewMutex(),
		from: max(limit-1, 2), // Listing every first delivery would cost a write to the store for each fetch.
		mine: map[listedRecord]bool{}, finished: map[listedRecord]bool{},
	}
}

func (n *nearLimit) covers(deliveryCount int) bool { return deliveryCount >= n.from }

func (n *nearLimit) add(p *sharePartition, offset int64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	record := listedRecord{p.idPrefix, offset}
	n.added = n.added || !n.mine[record]
	n.mine[record] = true
	delete(n.finished, record)
}

func (n *nearLimit) finish(p *sharePartition, offset int64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	record := listedRecord{p.idPrefix, offset}
	delete(n.mine, record)
	n.finished[record] = true
}

// saveAdded saves new entries. If the store is down they are saved by a later sync, and the log has them meanwhile.
func (n *nearLimit) saveAdded(ctx context.Context) {
	n.mu.Lock()
	added := n.added
	n.added = false
	n.mu.Unlock()
	if !added {
		return
	}
	if _, err := n.sync(ctx); err != nil {
		n.config.Logger.Warn("records are near their delivery limit and the store cannot note that; if this process ends "+
			"before the store is back, Kafka may discard them", "offsets", n.merge(nil), "error", err)
	}
}

// saveFinished spares the next source a needless delivery.
func (n *nearLimit) saveFinished(ctx context.Context) {
	n.mu.Lock()
	pending := len(n.finished) > 0
	n.mu.Unlock()
	if pending {
		_, _ = n.sync(ctx)
	}
}

// sync returns the list, having saved it if this node's entries change it.
func (n *nearLimit) sync(ctx context.Context) (listedOffsets, error) {
	ctx, cancel := context.WithTimeout(ctx, nearLimitTimeout)
	defer cancel()
	if err := n.syncing.Lock(ctx); err != nil {
		return nil, fmt.Errorf("waiting to save checkpoint %q: %w", n.name, err)
	}
	defer n.syncing.Unlock()
	var saved listedOffsets
	if _, err := checkpoint.Load(ctx, n.config.Checkpoints, n.name, &saved); err != nil {
		return nil, err
	}
	n.mu.Lock()
	finished := maps.Clone(n.finished)
	n.mu.Unlock()
	listed := n.merge(saved)
	if !maps.EqualFunc(listed, saved, slices.Equal) {
		if err := checkpoint.Save(ctx, n.config.Checkpoints, n.name, listed); err != nil {
			return nil, err
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	maps.DeleteFunc(n.finished, func(record listedRecord, _ bool) bool { return finished[record] })
	return listed, nil
}

func (n *nearLimit) merge(saved listedOffsets) listedOffsets {
	n.mu.Lock()
	defer n.mu.Unlock()
	listed := listedOffsets{}
	for record := range n.mine {
		listed[record.idPrefix] = append(listed[record.idPrefix], record.offset)
	}
	for prefix, offsets := range saved {
		for _, offset := range offsets {
			if record := (listedRecord{prefix, offset}); !n.mine[record] && !n.finished[record] {
				listed[prefix] = append(listed[prefix], offset)
			}
		}
	}
	for _, offsets := range listed {
		slices.Sort(offsets)
	}
	return listed
}
