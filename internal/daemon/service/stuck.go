package service

import (
	"fmt"
	"strings"

	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/sink"
)

// maxSharedText bounds a key or an error, since every node's status goes through the store.
const maxSharedText = 300

func (r *reporter) describeStuck(events []sink.StuckEvent) (described []report.StuckEvent) {
	for _, event := range events {
		described = append(described, report.StuckEvent{
			ID: event.ID.String(), Since: event.Since.UTC(),
			Key:   fmt.Sprintf("%.*s", maxSharedText, strings.ToValidUTF8(string(event.Key), "\uFFFD")),
			Error: fmt.Sprintf("%.*s", maxSharedText, r.redact.ErrorText(event.Err)),
		})
	}
	return described
}

// sinkProblem says what is wrong with a sink, or nothing. Its oldest stuck event is named even if the sink is down,
// since in an ordered sink one bad event looks the same as an outage.
func sinkProblem(s report.Sink) string {
	if len(s.Stuck) == 0 || s.State == report.Quarantined {
		return s.Error
	}
	first, others := s.Stuck[0], ""
	if s.Failing > 1 {
		others = fmt.Sprintf(" (the oldest of %d)", s.Failing)
	}
	advice := fmt.Sprintf("if it is at fault, `triggerd sink dead-letter %s %s` makes it a dead letter", s.Name, first.ID)
	if s.Error == "" {
		return fmt.Sprintf("event %s%s is stuck: %s; %s", first.ID, others, first.Error, advice)
	}
	return fmt.Sprintf("%s; event %s%s is stuck; %s", s.Error, first.ID, others, advice)
}
