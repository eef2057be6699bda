package recorder

import (
	"slices"
	"strings"
)

// A Query selects timelines. Its zero value selects all.
type Query struct {
	Stream string
	// Trigger selects those in which it has a step.
	Trigger string
	// Text is looked for, whatever its case, in the message and in every step, the name of its kind included.
	Text string
	// Limit is the most to return, if it is positive.
	Limit int
}

// Timelines returns those that a query selects, newest first. The search holds up no recording.
func (r *Recorder) Timelines(q Query) []Timeline {
	all := r.buffer.snapshot()
	order := make([]*Timeline, len(all))
	for i := range all {
		order[len(all)-1-i] = &all[i]
	}
	slices.SortStableFunc(order, func(a, b *Timeline) int { return b.Time.Compare(a.Time) })

	q.Text = strings.ToLower(q.Text)
	found := []Timeline{}
	for _, t := range order {
		if !q.selects(t) {
			continue
		}
		t.Steps = slices.Clone(t.Steps)
		slices.SortStableFunc(t.Steps, func(a, b Step) int { return a.Time.Compare(b.Time) })
		found = append(found, *t)
		if len(found) == q.Limit {
			break
		}
	}
	return found
}

// selects needs Text in lower case.
func (q *Query) selects(t *Timeline) bool {
	if q.Stream != "" && t.Stream != q.Stream ||
		q.Trigger != "" && !slices.ContainsFunc(t.Steps, func(s Step) bool { return s.Trigger == q.Trigger }) {
		return false
	}
	return q.Text == "" || q.isIn(t.MessageID, t.Key, t.Body) ||
		slices.ContainsFunc(t.Headers, func(h Header) bool { return q.isIn(h.Name, h.Value) }) ||
		slices.ContainsFunc(t.Steps, func(s Step) bool {
			return q.isIn(string(s.Kind), s.Trigger, s.Sink, s.ID, s.Detail) ||
				s.Task != nil && q.isIn(s.Task.Stdout, s.Task.Stderr)
		})
}

func (q *Query) isIn(texts ...string) bool {
	return slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(strings.ToLower(text), q.Text) })
}
