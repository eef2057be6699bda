package kafka_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/internal/checkpoint"
	"github.com/triggerd/triggerd/producer/kafka"
)

// patternStream reads the topics whose names are the stream's topic, a hyphen and digits. There are none yet.
func patternStream(t *testing.T) *stream {
	t.Helper()
	s := anyStream(t, 1)
	s.config.Topics = []string{"^" + s.topic + `-\d+`}
	return s
}

func (s *stream) createWith(suffix string, bodies ...string) {
	s.t.Helper()
	s.CreateTopic(s.topic+suffix, 1)
	s.Produce(s.topic+suffix, 0, bodies...)
}

// catchUp acknowledges what comes until the source has caught up to the present, and returns the different bodies.
func (r *reader) catchUp() (bodies []string) {
	r.t.Helper()
	now := time.Now()
	eventually(r.t, func() error {
		r.pollBriefly()
		messages := r.take(len(r.waiting))
		for _, m := range messages {
			bodies = append(bodies, string(m.Body))
		}
		r.settle(acked, messages...)
		backlog, err := r.Backlog(r.t.Context())
		if err == nil && (!backlog.CaughtUpTo.After(now) || backlog.Messages != 0) {
			err = fmt.Errorf("the backlog is %+v", backlog)
		}
		return err
	})
	return slices.Compact(slices.Sorted(slices.Values(bodies)))
}

func TestAPatternFollowsTopicsAsTheyComeAndGo(t *testing.T) {
	s := patternStream(t)
	r := s.open()
	check(t, "bodies with no topic", len(r.catchUp()), 0)
	must(t, r.Ready())
	if warnings := strings.Join(r.Diagnose().Warnings, ""); !strings.Contains(warnings, "no topic") {
		t.Errorf("the warnings are %q", warnings)
	}

	s.createWith("-1x", "only starts the same")
	s.createWith("-1", "a", "b")
	check(t, "bodies of the first topic", r.catchUp(), []string{"a", "b"})
	s.createWith("-2", "c")
	check(t, "bodies of the second", r.catchUp(), []string{"c"})
	check(t, "warnings", len(r.Diagnose().Warnings), 0)

	s.Produce(s.topic+"-1", 0, "held")
	held := r.take(1)
	s.DeleteTopic(s.topic + "-1")
	r.settle(acked, held...)
	s.Produce(s.topic+"-2", 0, "d")
	check(t, "bodies after a deletion", r.catchUp(), []string{"d"})
	s.createWith("-1", "again")
	check(t, "bodies of a topic that is back", r.catchUp(), []string{"again"})
	s.DeleteTopic(s.topic + "-1")
	s.DeleteTopic(s.topic + "-2")
	check(t, "bodies when all have gone", len(r.catchUp()), 0)
}

func TestLatestSkipsOnlyWhatMatchedWhenAPatternWasNew(t *testing.T) {
	s := patternStream(t)
	s.config.StartAt, s.config.Checkpoints = kafka.Latest, new(checkpoint.Memory)
	s.createWith("-1", "old")
	r := s.open()
	s.createWith("-2", "while running")
	check(t, "bodies", r.catchUp(), []string{"while running"})
	r.close()
	s.createWith("-3", "while stopped")
	check(t, "bodies after a restart", s.open().catchUp(), []string{"while stopped"})
}

func TestTheHistoryOfAPatternHasEachTopicThatMatches(t *testing.T) {
	s := patternStream(t)
	s.createWith("-1", "a")
	s.createWith("-2", "b")
	s.createWith("-x", "other")
	r := readertest.Open(t, kafka.History(s.config, time.Time{}, time.Time{}))
	readertest.WantBodies(t, r.Take(2), "a", "b")
	r.WantNothing(100 * time.Millisecond)
	backlog, err := r.Backlog()
	must(t, err)
	check(t, "the backlog", backlog, producer.Backlog{CaughtUp: true})
}
