package kafka

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/conn/kafkaconn"
	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer/internal/checkpoint"
)

// placeSavePeriod bounds what is read a second time if the daemon crashes and the group then loses its commits.
const placeSavePeriod = time.Minute

// A place is a copy of the group's offsets in the checkpoints. The group's commits decide where the stream is, but
// Kafka deletes them when the group has been empty for a week. The copy then shows that the stream is not new.
//
// Every node saves the whole of it. Any offsets that the group once had are safe to go back to, so the order of those
// writes does not matter.
type place struct {
	config Config

	mu      sync.Mutex
	saved   savedPlace
	changed bool
}

type savedPlace struct {
	Cluster string                `json:"cluster"`
	Group   string                `json:"group"`
	Topics  map[string]savedTopic `json:"topics"`
	// Patterns are those that the stream has begun to read.
	Patterns []string `json:"patterns,omitempty"`
}

type savedTopic struct {
	// ID is empty if the broker has no topic IDs.
	ID string `json:"id,omitempty"`
	// LackedID is set for good once the topic has been read without an ID. See [logIdentity].
	LackedID bool `json:"lacked_id,omitempty"`
	// Offsets is nil for a topic that the group has not begun.
	Offsets map[int32]int64 `json:"offsets"`
}

// isSame assumes so where either ID is unknown, and leaves that case to [identify].
func (t savedTopic) isSame(id topicID) bool { return t.ID == "" || id.isZero() || t.ID == id.String() }

func loadPlace(ctx context.Context, config Config) (*place, error) {
	p := &place{config: config}
	_, err := checkpoint.Load(ctx, config.Checkpoints, config.Name, &p.saved)
	if p.saved.Topics == nil {
		p.saved.Topics = map[string]savedTopic{}
	}
	return p, err
}

// begin compares the place with the first survey, before anything else uses it. It returns the starts that it has
// chosen for topics that are new and begin at [Latest].
//
// A topic is not new if any of its partitions has a commit or a saved offset. Its other partitions, and a topic that
// replaces it, begin at their earliest record, or their first ones would be lost. So does a topic that has come to
// match a pattern since the stream began that.
func (p *place) begin(cluster string, found survey, list *findings.List) map[partitionID]position {
	if p.saved.Group != p.config.Group || p.saved.Cluster != cluster {
		p.forgetOffsets(cluster, list)
	}
	committed := found.numbers(func(s span) bool { return s.committed >= 0 })
	matchesBegun, _ := kafkaconn.MatchTopics(p.saved.Patterns...) // They were validated before they were saved.
	starts := map[partitionID]position{}
	for id, span := range found.partitions {
		switch topic := p.saved.Topics[id.topic]; {
		case len(committed[id.topic]) > 0:
		case topic.Offsets == nil && p.config.StartAt == Latest && !span.foreign && !matchesBegun(id.topic):
			starts[id] = position{Epoch: -1, Offset: span.end}
		case topic.isSame(id.topicID) && topic.Offsets[id.number] > span.start:
			list.Incident("group lost "+id.topic, p.describeLostGroup(id.topic))
		}
	}
	for id, start := range starts {
		p.topic(id).Offsets[id.number] = start.Offset
	}
	p.changed = p.changed || !slices.Equal(p.saved.Patterns, p.config.patterns())
	p.saved.Patterns = p.config.patterns()
	return starts
}

func (p *place) forgetOffsets(cluster string, list *findings.List) {
	if p.saved.Group == p.config.Group {
		list.Incident("cluster", fmt.Sprintf("the stream last read cluster %q and now reads %q, where start_at applies to "+
			"topics of which group %q has no offsets", p.saved.Cluster, cluster, p.config.Group))
	}
	p.saved.Cluster, p.saved.Group, p.changed = cluster, p.config.Group, true
	p.saved.Patterns = nil
	for name, topic := range p.saved.Topics {
		p.saved.Topics[name] = savedTopic{LackedID: topic.LackedID}
	}
}

func (p *place) describeLostGroup(topic string) string {
	resume := "it is read again from its earliest record"
	if p.config.StartAt == Latest {
		resume = "it is read from the place that the store kept"
	}
	return fmt.Sprintf("group %q has lost its offsets of topic %q, by expiry or deletion; %s",
		p.config.Group, topic, resume)
}

// topic returns the entry for a partition's topic, and makes it afresh for one that is new or has been replaced. The
// caller holds mu, or is begin.
func (p *place) topic(id partitionID) savedTopic {
	topic := p.saved.Topics[id.topic]
	if topic.Offsets == nil || !topic.isSame(id.topicID) {
		topic.Offsets = map[int32]int64{}
	}
	topic.ID = id.topicID.text()
	topic.LackedID = topic.LackedID || id.topicID.isZero()
	p.saved.Topics[id.topic] = topic
	return topic
}

// follow gives each partition of a survey its fallback, and then remembers where the group is.
func (p *place) follow(found survey) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.saved.Patterns) > 0 { // Topics may come and go without end.
		maps.DeleteFunc(p.saved.Topics, func(name string, t savedTopic) bool { return !found.list.has(name) && !t.LackedID })
	}
	for id, span := range found.partitions {
		if span.leader < 0 {
			continue
		}
		offsets := p.topic(id).Offsets
		saved, known := offsets[id.number]
		switch {
		case known && p.config.StartAt == Latest:
			span.fallback = saved
		case known: // Deleting the group is the way to have such a stream read again.
			span.fallback = min(saved, span.start)
		}
		found.partitions[id] = span
		offsets[id.number] = span.next()
		p.changed = p.changed || !known || saved != span.next()
	}
}

// noteCommit spares the last save a survey.
func (p *place) noteCommit(id partitionID, offset int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if topic := p.saved.Topics[id.topic]; topic.Offsets != nil && topic.isSame(id.topicID) {
		topic.Offsets[id.number], p.changed = offset, true
	}
}

// offset returns where the group last was in a partition, or -1 if that is not known.
func (p *place) offset(id partitionID) int64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	topic := p.saved.Topics[id.topic]
	if offset, known := topic.Offsets[id.number]; known && topic.isSame(id.topicID) {
		return offset
	}
	return -1
}

// lackedID reports whether a topic has ever been read without a topic ID.
func (p *place) lackedID(topic string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.saved.Topics[topic].LackedID
}

// save writes the place if it has changed.
func (p *place) save(ctx context.Context) error {
	snapshot, changed := p.takeChanges()
	if !changed {
		return nil
	}
	err := checkpoint.Save(ctx, p.config.Checkpoints, p.config.Name, snapshot)
	if err != nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.changed = true
	}
	return err
}

func (p *place) takeChanges() (snapshot savedPlace, changed bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	snapshot = p.saved
	snapshot.Topics = map[string]savedTopic{}
	for name, topic := range p.saved.Topics {
		topic.Offsets = maps.Clone(topic.Offsets)
		snapshot.Topics[name] = topic
	}
	changed, p.changed = p.changed, false
	return snapshot, changed
}

// keepSaving saves the place periodically, until ctx ends. An outage of the store is reported by those who need it.
func (p *place) keepSaving(ctx context.Context) {
	for retry.Sleep(ctx, placeSavePeriod) == nil {
		p.saveWithin(ctx, p.config.RequestTimeout)
	}
}

func (p *place) saveWithin(ctx context.Context, timeout time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if err := p.save(ctx); err != nil {
		p.config.Logger.Debug("the copy of the group's offsets was not saved", "error", err)
	}
}
