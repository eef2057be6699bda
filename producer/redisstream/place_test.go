package redisstream_test

import (
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/internal/checkpoint"
	"github.com/triggerd/triggerd/producer/redisstream"
)

func TestLatestGoesOnFromItsPlaceWhenTheGroupIsLost(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(*stream){
		"the group": func(s *stream) { s.Do("XGROUP", "DESTROY", s.key, "g") },
		"the key":   func(s *stream) { s.Do("DEL", s.key) },
	} {
		t.Run(name, func(t *testing.T) {
			s := anyStream(t)
			s.config.StartAt, s.config.Checkpoints = redisstream.Latest, new(checkpoint.Memory)
			s.add("before")
			r := s.open()
			s.add("read")
			r.Settle(acked, wantBodies(t, r.Take(1), "read")...)
			r.AwaitBacklog(0, true)
			must(t, r.Close())

			lose(s)
			s.add("while down")
			r = s.open()
			wantBodies(t, r.Take(1), "while down")
			if warnings := diagnose(r.Source).Warnings; len(warnings) != 1 || !strings.Contains(warnings[0], "was gone") {
				t.Errorf("the warnings are %q", warnings)
			}
		})
	}
}

func TestLatestReadsAllOfANewStreamWhoseIDsAreChosen(t *testing.T) {
	s := anyStream(t)
	s.config.StartAt, s.config.Checkpoints = redisstream.Latest, new(checkpoint.Memory)
	s.Do("XADD", s.key, "2-0", "payload", "before")
	must(t, s.open().Close())
	s.Do("DEL", s.key)
	s.Do("XADD", s.key, "1-0", "payload", "a")
	s.Do("XADD", s.key, "3-0", "payload", "b")
	wantBodies(t, s.open().Take(2), "a", "b")
}

func diagnose(source producer.Source) producer.Diagnosis {
	return source.(producer.Diagnoser).Diagnose()
}

func TestAGroupThatTwoStoresShareIsAProblem(t *testing.T) {
	s := anyStream(t)
	s.config.Lease, s.config.Checkpoints = 3*time.Second, new(checkpoint.Memory)
	first := s.open()
	s.config.Checkpoints = new(checkpoint.Memory)
	second := s.open()
	hasProblem := func(source producer.Source) bool {
		_, err := source.(producer.BacklogReporter).Backlog(t.Context())
		must(t, err)
		return strings.Contains(strings.Join(diagnose(source).Problems, ""), "another store")
	}
	leasedtest.Await(t, "both to notice", func() bool { return hasProblem(first.Source) && hasProblem(second.Source) })
	must(t, second.Close())
	leasedtest.Await(t, "the problem to end", func() bool { return !hasProblem(first.Source) })
}
