package trial

import (
	"fmt"
	"slices"
	"strings"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/triggers"
)

// mostListed keeps the report of a failure readable when a case has thousands of messages.
const mostListed = 10

type report struct {
	strings.Builder
	*Result
	verbose bool
}

func (r *report) line(depth int, format string, args ...any) {
	r.WriteString(strings.Repeat("  ", depth) + fmt.Sprintf(format, args...) + "\n")
}

// Report gives the verdict, and for a failure the difference and why the triggers at fault passed over each message. A
// case with no expectations lists its events and dead letters in a form that can be pasted into it. If verbose, nothing
// is cut short, and it also says what every trigger did with every message.
func (r *Result) Report(verbose bool) string {
	out := &report{Result: r, verbose: verbose}
	switch {
	case r.Failed():
		out.line(0, "FAIL  %s (%s)", r.test.Name, r.test.Place)
		out.difference("event", r.events)
		out.difference("dead letter", r.letters)
	case r.test.Expects:
		out.line(0, "ok    %s", r.test.Name)
	default:
		out.line(0, "show  %s", r.test.Name)
	}
	if verbose || !r.test.Expects {
		out.list("events", r.events.rows)
		out.list("dead_letters", r.letters.rows)
	}
	for _, t := range r.triggers {
		expects := func(x config.Expectation) bool { return x.Trigger != nil && *x.Trigger == t.Name }
		if verbose || slices.ContainsFunc(r.events.unmet, expects) || slices.ContainsFunc(r.letters.unmet, expects) {
			out.account(t)
		}
	}
	return out.String()
}

func (r *report) list(name string, rows []row) {
	if len(rows) == 0 {
		r.line(2, "%s: []", name)
		return
	}
	r.line(2, "%s:", name)
	for _, row := range rows {
		r.line(3, "- %s", describe(row.expectation()))
	}
}

// each calls write for the first few of count things, and says how many are left.
func (r *report) each(depth, count int, write func(i int)) {
	for i := range count {
		if i == mostListed && !r.verbose {
			r.line(depth, "and %d more, which --verbose lists", count-i)
			return
		}
		write(i)
	}
}

// difference sets each unmet expectation beside the unexpected row of its trigger that is most like it.
func (r *report) difference(noun string, c comparison) {
	spare := slices.Clone(c.unexpected)
	r.each(2, len(c.unmet), func(i int) {
		x, nearest := c.unmet[i], -1
		var fewest []string
		for j, row := range spare {
			if x.Trigger != nil && *x.Trigger != row.trigger {
				continue
			}
			if lines := differences(x, row); nearest < 0 || len(lines) < len(fewest) {
				nearest, fewest = j, lines
			}
		}
		if nearest < 0 {
			r.line(2, "missing %s (%s)", noun, x.Place)
			r.line(3, "- %s", describe(x))
			return
		}
		r.line(2, "different %s (%s)", noun, x.Place)
		r.line(3, "- %s", describe(x))
		r.line(3, "+ %s", describe(spare[nearest].expectation()))
		r.each(4, len(fewest), func(i int) { r.line(4, "%s", fewest[i]) })
		spare = slices.Delete(spare, nearest, nearest+1)
	})
	r.each(2, len(spare), func(i int) {
		r.line(2, "unexpected %s", noun)
		r.line(3, "+ %s", describe(spare[i].expectation()))
	})
}

// account says what a trigger did with each message of its stream.
func (r *report) account(t config.Trigger) {
	deliveries := slices.DeleteFunc(slices.Clone(r.deliveries), func(d delivery) bool { return d.Stream != t.Stream })
	if _, timed := t.Trigger.(triggers.Timed); timed || t.Clock != nil {
		r.line(2, "%s, whose timers ran until the case ended at %v:", t.Name, r.test.Length)
	} else {
		r.line(2, "%s:", t.Name)
	}
	if len(deliveries) == 0 {
		r.line(3, "got no messages")
	}
	r.each(3, len(deliveries), func(i int) {
		verdict, reasons := r.verdict(t, deliveries[i])
		r.line(3, "%s (%s) %s", deliveries[i].message.ID, deliveries[i].Place, verdict)
		for _, reason := range reasons {
			r.line(4, "%v", reason)
		}
	})
}

func (r *report) verdict(t config.Trigger, d delivery) (string, []expr.Reason) {
	if len(d.letters) > 0 && d.letters[0].trigger == "" {
		return "was refused by the stream: " + d.letters[0].reason, nil
	}
	if d.isEmpty {
		return "was split into no parts", nil
	}
	itsOwn := func(row row) bool { return row.trigger == t.Name }
	reasons := t.Selection().Explain(expr.Input{
		Message: d.message, Stream: d.Stream, Format: expr.FormatOf(r.streams[d.Stream].Format),
	})
	switch letter := slices.IndexFunc(d.letters, itsOwn); {
	case letter >= 0:
		return "was rejected: " + d.letters[letter].reason, reasons
	case slices.ContainsFunc(d.events, itsOwn):
		return "fired", nil
	case len(reasons) > 0:
		return "did not match", reasons
	case d.copyOf != "":
		return "is a copy of the message at " + d.copyOf, nil
	}
	return "matched, and fired nothing at the time", nil
}

// expectation is the one that the row meets in full.
func (r row) expectation() config.Expectation {
	given := func(text string) *string {
		if text == "" {
			return nil
		}
		return &text
	}
	return config.Expectation{
		Trigger: &r.trigger, Key: given(r.key), MessageID: given(r.messageID), At: &r.at, Data: r.data, Reason: r.reason,
	}
}

// describe writes an expectation as a test file would.
func describe(x config.Expectation) string {
	var fields []string
	text := func(name string, value *string) {
		if value != nil {
			fields = append(fields, name+": "+string(expr.AppendString(nil, *value)))
		}
	}
	text("trigger", x.Trigger)
	text("stream", x.Stream)
	text("key", x.Key)
	text("message_id", x.MessageID)
	if x.At != nil {
		fields = append(fields, "at: "+x.At.String())
	}
	if x.Data != nil {
		fields = append(fields, "data: "+oneLine(x.Data))
	}
	if x.DataHas != nil {
		fields = append(fields, "data_has: "+oneLine(x.DataHas))
	}
	if x.Reason != "" {
		text("reason", &x.Reason)
	}
	return "{" + strings.Join(fields, ", ") + "}"
}
