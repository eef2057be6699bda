package expr

import (
	"cmp"
	"fmt"
	"strings"
	"sync"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
)

// A Selection is the expressions by which a trigger passes over messages, and says why it passed over one. They must be
// valid. It compiles them on first use, so one that is never asked costs nothing.
type Selection struct {
	// When must hold, and so must one of Start and End. Those that are empty do not count.
	When, Start, End string
	// Key, if given, must not come out empty.
	Key  string
	Vars *Vars
	// Redact, if set, takes secrets out of the text of the expressions before it is shown.
	Redact func(string) string

	once             sync.Once
	when, start, end *term
	key              *Key
	keyReads         []reading
}

// A Reason is one term that kept a message from matching.
type Reason struct {
	// Expression is "when", "start", "end" or "key", and Term the part of it that is meant.
	Expression, Term string
	// Missing names a missing or null field that the term needs, and Failure says why it could not be evaluated. With
	// neither, the term was false, or the key empty.
	Missing, Failure string
	// Saw is what the term read and computed.
	Saw []Sight
}

// A Sight is the value of a field or an operand.
type Sight struct {
	Name string
	// Value is JSON, cut short if it is long, or empty if the field is missing.
	Value string
}

// String gives the reason as a sentence, such as "when: body.n > 100 is false: body.n is 40".
func (r Reason) String() string {
	saw, absence := []string(nil), "missing or null"
	for _, sight := range r.Saw {
		value := cmp.Or(sight.Value, "missing")
		saw = append(saw, sight.Name+" is "+value)
		if sight.Name == r.Missing {
			absence = value
		}
	}
	verdict := "is false"
	switch {
	case r.Missing != "":
		return fmt.Sprintf("%s: %s needs %s, which is %s", r.Expression, r.Term, r.Missing, absence)
	case r.Failure != "":
		verdict = "cannot be evaluated (" + r.Failure + ")"
	case r.Expression == "key":
		verdict = "gives no key"
	}
	if len(saw) > 0 {
		verdict += ": " + strings.Join(saw, ", ")
	}
	return r.Expression + ": " + r.Term + " " + verdict
}

// Explain returns nothing if the message is selected. Otherwise it returns every term at fault: of an &&, those that do
// not hold, and of an ||, all.
func (s *Selection) Explain(in Input) []Reason {
	s.once.Do(func() {
		s.when, s.start, s.end = s.termOf(s.When), s.termOf(s.Start), s.termOf(s.End)
		if key, err := CompileKey(s.Key, s.Vars); err == nil {
			s.key, s.keyReads = key, readingsOf(s.Key, s.Vars)
		}
	})
	// The terms are evaluated one by one, and some more than once.
	in.tally = new(int64(-4 * baseSteps))
	reasons := s.when.explain("when", in)
	start, end := s.start.explain("start", in), s.end.explain("end", in)
	if (s.start == nil || len(start) > 0) && (s.end == nil || len(end) > 0) {
		reasons = append(append(reasons, start...), end...)
	}
	if len(reasons) == 0 && s.key != nil {
		if key, _ := s.key.Text(in); key == "" {
			reasons = append(reasons, reasonFor("key", s.Key, s.key.run(in), s.keyReads, in))
		}
	}
	for i := 0; i < len(reasons) && s.Redact != nil; i++ {
		r := &reasons[i]
		r.Term, r.Missing, r.Failure = s.Redact(r.Term), s.Redact(r.Missing), s.Redact(r.Failure)
		for j, sight := range r.Saw {
			if s.secretsIn(sight.Name) > 0 && sight.Value != "" {
				sight.Value = "(hidden)" // it was computed from one
			}
			r.Saw[j] = Sight{s.Redact(sight.Name), s.Redact(sight.Value)}
		}
	}
	return reasons
}

// termOf leaves a condition as written if taking it apart would respell a secret, which Redact would then miss.
func (s *Selection) termOf(source string) *term {
	t := newTerm(source, s.Vars)
	if secrets := s.secretsIn(source); t != nil && secrets > 0 && s.secretsInLeaves(t) < secrets {
		return &term{program: t.program, text: source}
	}
	return t
}

func (s *Selection) secretsInLeaves(t *term) (count int) {
	if len(t.parts) == 0 {
		return s.secretsIn(t.text)
	}
	for _, part := range t.parts {
		count += s.secretsInLeaves(part)
	}
	return count
}

// secretsIn counts the variables whose values a text holds.
func (s *Selection) secretsIn(text string) int {
	if s.Redact == nil {
		return 0
	}
	return strings.Count(s.Redact(text), "${") - strings.Count(text, "${")
}

func (t *term) explain(expression string, in Input) (reasons []Reason) {
	if t == nil {
		return nil
	}
	result := t.run(in)
	if truth, _ := result.(types.Bool); truth {
		return nil
	}
	for _, part := range t.parts {
		reasons = append(reasons, part.explain(expression, in)...)
	}
	if len(reasons) > 0 {
		return reasons
	}
	if _, isBool := result.(types.Bool); !isBool {
		result = notBool(result)
	}
	return []Reason{reasonFor(expression, t.text, result, t.reads, in)}
}

func reasonFor(expression, text string, result ref.Val, reads []reading, in Input) Reason {
	const longestValue = 120
	reason := Reason{Expression: expression, Term: text}
	switch result := result.(type) {
	case *missing:
		reason.Missing = result.name
	case *types.Err:
		reason.Failure = brief(result).Error()
	}
	for _, read := range reads {
		value := read.run(in)
		if _, absent := value.(*missing); absent {
			reason.Saw = append(reason.Saw, Sight{Name: read.name})
		} else if json, err := encode(value); err == nil {
			if len(json) > longestValue {
				json = append(json[:longestValue], "…"...)
			}
			reason.Saw = append(reason.Saw, Sight{read.name, strings.ToValidUTF8(string(json), "")})
		}
	}
	return reason
}
