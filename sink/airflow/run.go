package airflow

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
)

var duplicateRun = regexp.MustCompile(`Unique constraint violation|already exists`)

func (s *Sink) startRun(ctx context.Context, event persist.Event, conf map[string]json.RawMessage) error {
	runID := "triggerd__" + event.ID.String()
	date, err := s.dateOf(event)
	if err != nil {
		return sink.Permanent(fmt.Errorf("logical_date: %w", err))
	}
	if s.data == nil {
		if err := s.params.spare(ctx, conf); err != nil {
			return err
		}
	}
	body := map[string]any{"dag_run_id": runID, "logical_date": date, "conf": conf}
	reply, err := s.api.call(ctx, http.MethodPost, "api/v2/dags/"+s.dag+"/dagRuns", nil, body)
	if err != nil {
		return err
	}
	switch {
	case reply.Status != http.StatusConflict || !duplicateRun.Match(reply.Body):
		return s.withConfAdvice(s.outcome(reply, "dag_run_id"), reply, conf)
	case date == nil: // The run's ID is then the only thing that can be a duplicate.
		return nil
	default:
		return s.confirmRun(ctx, runID, *date)
	}
}

// dateOf returns nil if runs have no logical date.
func (s *Sink) dateOf(event persist.Event) (*time.Time, error) {
	if s.logicalDate == nil {
		return nil, nil
	}
	date, err := s.logicalDate(event)
	date = date.UTC().Truncate(time.Microsecond)
	if err == nil && (date.IsZero() || date.Year() < 1 || date.Year() > 9999) {
		err = fmt.Errorf("%v is outside the dates that Airflow takes", date)
	}
	return &date, err
}

// confirmRun follows a 409, which Airflow gives both for a run that comes again and for another's logical date.
func (s *Sink) confirmRun(ctx context.Context, runID string, date time.Time) error {
	reply, err := s.api.call(ctx, http.MethodGet, "api/v2/dags/"+s.dag+"/dagRuns/"+runID, nil, nil)
	switch {
	case err != nil:
		return err
	case reply.Status == http.StatusNotFound:
		return sink.Permanent(fmt.Errorf("another run of %s has the logical date %s, and Airflow allows only one",
			s.dag, date.Format(time.RFC3339Nano)))
	default:
		return s.outcome(reply, "dag_run_id")
	}
}

var invalidParam = regexp.MustCompile(`^\{"detail": ?"Invalid input for param (\w+)`)

// withConfAdvice explains a refusal that comes of a param having the name of one of the event's own fields.
func (s *Sink) withConfAdvice(err error, reply reply, conf map[string]json.RawMessage) error {
	param := invalidParam.FindSubmatch(reply.Body)
	if err == nil || s.data != nil || param == nil || conf[string(param[1])] == nil {
		return err
	}
	return fmt.Errorf("%w; the conf is the whole event, whose own field is given to this param of %s: %s. "+
		`Set data, such as to event.data or {"event": event}`, err, s.dag, param[1])
}
