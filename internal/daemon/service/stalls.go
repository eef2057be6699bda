package service

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/sink"
)

const (
	watchPeriod = time.Second
	// remindPeriod spaces out the log's reminders that nodes disagree.
	remindPeriod = time.Minute
)

// A watchdog finds the streams and sinks that have work and make no progress.
type watchdog struct {
	stalls atomic.Pointer[map[string]time.Duration] // by job: how long it has been so

	// The rest belongs to its goroutine.
	marks    map[string]mark
	said     string // the disagreements that were last logged
	remindAt time.Time
}

// A mark is how far a unit had come, and for how many looks it has had work and come no further.
type mark struct {
	finished, lag int64
	looks         int
}

func (w *watchdog) stalledFor(key string) time.Duration {
	if stalls := w.stalls.Load(); stalls != nil {
		return (*stalls)[key]
	}
	return 0
}

// watch looks at the units and the cluster until ctx ends, and feeds the recorder's history.
func (s *Service) watch(ctx context.Context) {
	for retry.Sleep(ctx, watchPeriod) == nil {
		s.findStalls()
		s.logDisagreements()
		s.recorder.Sample(s.flows())
	}
}

func (s *Service) findStalls() {
	marks, stalls := map[string]mark{}, map[string]time.Duration{}
	judge := func(key string, next mark, hasWork bool, patience time.Duration) {
		// A backlog that shrinks is being worked on, if only by another node.
		if last := s.marks[key]; hasWork && next.finished == last.finished && next.lag >= last.lag {
			next.looks = last.looks + 1
		}
		marks[key] = next
		if waited := time.Duration(next.looks) * watchPeriod; waited >= patience {
			stalls[key] = waited
		}
	}
	for _, stream := range s.Streams().Streams {
		next := mark{finished: s.streamCounts(stream.Name).acknowledged.Load()}
		if stream.Outstanding == 0 {
			next.lag = stream.LagMessages
		}
		judge(streamKey(stream.Name), next, stream.Outstanding > 0 || stream.LagMessages > 0, s.config.StallAfter)
	}
	for _, status := range s.Sinks() {
		key := sinkKey(status.Name)
		if j := s.nodeState().job(key); j != nil {
			judge(key, mark{finished: status.Delivered + status.DeadLetters + status.Skipped},
				status.LagEvents > 0 && status.Hold == nil, s.patienceFor(j.sink.Target, status))
		}
	}

	for key := range marks {
		if was := s.stalledFor(key); was == 0 && stalls[key] > 0 {
			s.log.Error("stalled: it has work and makes no progress", "unit", key, "for", stalls[key].String())
		} else if was > 0 && stalls[key] == 0 {
			s.log.Info("no longer stalled", "unit", key)
		}
	}
	s.marks = marks
	s.stalls.Store(&stalls)
}

// patienceFor allows for the waiting that a sink was told to do, and for one long delivery, such as a program's run.
func (s *Service) patienceFor(target sink.Target, status sink.Status) time.Duration {
	patience := s.config.StallAfter + target.BatchWait
	if target.Rate > 0 {
		patience += time.Duration(float64(time.Second) / target.Rate)
	}
	if status.Busy > 0 && status.Err == nil {
		patience += max(target.Timeout, 9*s.config.StallAfter)
	}
	return patience
}

func (s *Service) logDisagreements() {
	problems := disagreements(s.lastView())
	said := fmt.Sprint(problems)
	if said == s.said && time.Now().Before(s.remindAt) {
		return
	}
	s.said, s.remindAt = said, time.Now().Add(remindPeriod)
	for _, problem := range problems {
		s.log.Error("the nodes have different triggers", "stream", problem.Name, "reason", problem.Message)
	}
}

// disagreements lists the streams for which the nodes' files have different triggers.
func disagreements(view cluster.View) (problems []report.Problem) {
	nodes := map[string]map[string][]string{} // by stream and digest
	for _, node := range view.Nodes {
		for stream, digest := range node.TriggerSets {
			if nodes[stream] == nil {
				nodes[stream] = map[string][]string{}
			}
			nodes[stream][digest] = append(nodes[stream][digest], node.ID)
		}
	}
	for _, stream := range slices.Sorted(maps.Keys(nodes)) {
		var camps []string
		for _, ids := range nodes[stream] {
			camps = append(camps, strings.Join(ids, ", "))
		}
		if slices.Sort(camps); len(camps) < 2 {
			continue
		}
		what := fmt.Sprintf("triggers for stream %s, so a message fires only those of the node that reads it", stream)
		if stream == "" {
			what = "schedules, so some may not run"
		}
		problems = append(problems, report.Problem{Subject: "cluster", Name: stream,
			Message: fmt.Sprintf("the nodes' files have different %s: %s", what, strings.Join(camps, " against "))})
	}
	return problems
}
