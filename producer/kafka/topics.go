package kafka

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/internal/conn/kafkaconn"
	"github.com/triggerd/triggerd/internal/retry"
)

// listPeriod is the time between searches for the topics that match a pattern.
const listPeriod = 2 * time.Second

// A topicList has the topics that a stream reads: those that it names, and those that match its patterns.
type topicList struct {
	names []string // sorted
	// asOf is when the brokers were asked. It is zero if there are no patterns, and the list never changes.
	asOf time.Time
	// err is why the list could not be renewed since.
	err error
}

func (l *topicList) has(topic string) bool {
	_, found := slices.BinarySearch(l.names, topic)
	return found
}

func (c Config) patterns() []string {
	return slices.DeleteFunc(slices.Clone(c.Topics), func(entry string) bool { return !kafkaconn.IsPattern(entry) })
}

// listTopics renews the cluster's list. Its calls do not overlap.
func (c *cluster) listTopics(ctx context.Context) error {
	list := &topicList{names: slices.DeleteFunc(slices.Clone(c.config.Topics), kafkaconn.IsPattern)}
	if patterns := c.config.patterns(); len(patterns) > 0 {
		list.asOf = time.Now()
		matched, err := c.search(ctx, patterns)
		if err != nil {
			return err
		}
		list.names = slices.Compact(slices.Sorted(slices.Values(append(list.names, matched...))))
	}
	c.topics.Store(list)
	return nil
}

func (c *cluster) search(ctx context.Context, patterns []string) (matched []string, _ error) {
	matches, err := kafkaconn.MatchTopics(patterns...)
	if err != nil {
		return nil, err
	}
	request := kmsg.NewPtrMetadataRequest() // With no list of topics, it asks for all.
	request.AllowAutoTopicCreation = false
	response, err := request.RequestWith(ctx, c.client)
	if err != nil {
		return nil, fmt.Errorf("asking %s for its topics: %w", strings.Join(c.config.Brokers, ", "), err)
	}
	for _, topic := range response.Topics {
		if name := orEmpty(topic.Topic); !topic.IsInternal && matches(name) {
			matched = append(matched, name)
		}
	}
	return matched, nil
}

// keepListing follows the topics that match the patterns, until ctx ends.
func (s *source) keepListing(ctx context.Context) {
	for retry.Sleep(ctx, listPeriod) == nil {
		listing, cancel := context.WithTimeout(ctx, s.config.RequestTimeout)
		err := s.cluster.listTopics(listing)
		cancel()
		list := *s.cluster.topics.Load()
		if err != nil {
			list.err = err
			s.cluster.topics.Store(&list)
			continue
		}
		s.member.Load().subscribe(&list)
		s.warnIfUnmatched()
	}
}

func (s *source) warnIfUnmatched() {
	names := s.cluster.topics.Load().names
	for _, pattern := range s.config.patterns() {
		matches, _ := kafkaconn.MatchTopics(pattern) // It has been validated.
		if slices.ContainsFunc(names, matches) {
			s.findings.Clear("unmatched " + pattern)
		} else {
			s.findings.Warn("unmatched "+pattern, fmt.Sprintf("the pattern %s matches the whole name of no topic that "+
				"the client may describe", pattern))
		}
	}
}

// subscribe has the member read the topics that are new in a list. It asks for a new member if any has gone.
func (m *member) subscribe(list *topicList) {
	m.mu.Lock()
	before := m.topics
	m.topics = list
	if i := slices.IndexFunc(before.names, func(topic string) bool { return !list.has(topic) }); i >= 0 {
		m.requestReplacement(before.names[i])
	}
	obsolete := m.obsolete != nil
	m.mu.Unlock()
	// The client may call back, and so take the lock, while it holds its own.
	if added := slices.DeleteFunc(slices.Clone(list.names), before.has); len(added) > 0 && !obsolete {
		m.config.Logger.Info("new topics match", "group", m.config.Group, "topics", added)
		m.client.AddConsumeTopics(added...)
	}
}
