package service

import (
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/report"
)

// remindPeriod spaces out the log's reminders that nodes disagree.
const remindPeriod = time.Minute

// disagreements lists the streams for which the nodes' files have different triggers.
func disagreements(view cluster.View) (problems []report.Problem) {
	nodes := map[string]map[string][]string{} // by stream, and then by the digest of its triggers
	for _, node := range view.Nodes {
		for stream, digest := range node.TriggerSets {
			if nodes[stream] == nil {
				nodes[stream] = map[string][]string{}
			}
			nodes[stream][digest] = append(nodes[stream][digest], node.ID)
		}
	}
	for _, stream := range slices.Sorted(maps.Keys(nodes)) {
		if len(nodes[stream]) < 2 {
			continue
		}
		var groups []string
		for _, ids := range nodes[stream] {
			groups = append(groups, strings.Join(ids, ", "))
		}
		slices.Sort(groups)
		what := fmt.Sprintf("triggers for stream %s, so a message fires only those of the node that reads it", stream)
		if stream == "" {
			what = "schedules, so some may not run"
		}
		problems = append(problems, report.Problem{Subject: "cluster", Name: stream,
			Message: fmt.Sprintf("the nodes' files have different %s: %s", what, strings.Join(groups, " against "))})
	}
	return problems
}

// A disagreementLog logs disagreements when they change, and again each remindPeriod while they last.
type disagreementLog struct {
	log      *slog.Logger
	logged   []report.Problem
	remindAt time.Time
}

func (l *disagreementLog) update(problems []report.Problem) {
	if slices.Equal(problems, l.logged) && time.Now().Before(l.remindAt) {
		return
	}
	l.logged, l.remindAt = problems, time.Now().Add(remindPeriod)
	for _, problem := range problems {
		l.log.Error("the nodes have different triggers", "stream", problem.Name, "reason", problem.Message)
	}
}
