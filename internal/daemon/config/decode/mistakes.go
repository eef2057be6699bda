package decode

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/triggerd/triggerd/internal/suggest"
)

// A Mistake is one thing wrong with a configuration.
type Mistake struct {
	// Source is the file, or the environment variable that gave the value.
	Source string
	// Line counts from 1. It is 0 for a variable, or for a file as a whole.
	Line int
	// Key is the dotted path of the key or section at fault, if there is one.
	Key     string
	Message string
}

func (m Mistake) String() string {
	text := m.Source
	if m.Line > 0 {
		text += ":" + strconv.Itoa(m.Line)
	}
	if m.Key != "" {
		text += ": " + m.Key
	}
	return text + ": " + m.Message
}

// Mistakes is everything wrong with a configuration, in the file's order and then the environment's.
type Mistakes []Mistake //nolint:errname // A list of mistakes, which reads better without a suffix.

// Error gives a line for each mistake.
func (m Mistakes) Error() string {
	lines := make([]string, len(m))
	for i := range m {
		lines[i] = m[i].String()
	}
	return strings.Join(lines, "\n")
}

// A KeyError is a mistake in one key of a section, as found by the code that uses the section.
type KeyError struct {
	// Key is the dotted path below the section's own key, such as "tls.ca_file".
	Key string
	Err error
}

func (e *KeyError) Error() string { return e.Key + ": " + e.Err.Error() }

func (e *KeyError) Unwrap() error { return e.Err }

// Under places err, which may be nil, at a key.
func Under(key string, err error) error {
	if err == nil {
		return nil
	}
	return &KeyError{Key: key, Err: err}
}

// maxMistakes keeps the report on a file that is something else altogether short, and quick to make.
const maxMistakes = 1000

// HasTooManyMistakes reports that no more are recorded, so that there is no point in going on.
func (d *Decoder) HasTooManyMistakes() bool { return len(d.mistakes) > maxMistakes }

// Report records a mistake. key is dotted, and may be empty.
func (d *Decoder) Report(at Place, key, format string, args ...any) {
	if d.HasTooManyMistakes() {
		return
	}
	d.mistakes = append(d.mistakes, Mistake{
		Source: cmp.Or(at.Variable, at.File, d.path), Line: at.Line, Key: key, Message: fmt.Sprintf(format, args...),
	})
}

// ReportValue reports a key that is left without a value, so that what follows from that is not reported too.
func (d *Decoder) ReportValue(at Place, key, format string, args ...any) {
	d.Report(at, key, format, args...)
	d.MarkMistaken(key)
}

// Mistaken reports whether a key, or any key below it, is left without its value for a reason that has been reported.
func (d *Decoder) Mistaken(key string) bool { return d.mistaken[key] }

// MarkMistaken makes Mistaken true of a key, and of the sections above it.
func (d *Decoder) MarkMistaken(key string) {
	for end := len(key); end > 0; end = strings.LastIndexByte(key[:end], '.') {
		d.mistaken[key[:end]] = true
	}
}

// Err returns the mistakes so far as [Mistakes], or nil. Those of the main file come first.
func (d *Decoder) Err() error {
	if len(d.mistakes) == 0 {
		return nil
	}
	otherSource := func(m Mistake) string {
		if m.Source == d.path {
			return ""
		}
		return m.Source
	}
	var rest Mistakes
	if d.HasTooManyMistakes() {
		d.mistakes = d.mistakes[:maxMistakes]
		rest = Mistakes{{Source: d.path, Message: fmt.Sprintf("stopped after %d mistakes", maxMistakes)}}
	}
	slices.SortStableFunc(d.mistakes, func(a, b Mistake) int {
		return cmp.Or(cmp.Compare(otherSource(a), otherSource(b)), cmp.Compare(a.Line, b.Line))
	})
	return append(slices.Compact(d.mistakes), rest...)
}

// Reword passes the mistakes that work reports to change, which may alter them.
func (d *Decoder) Reword(work func(), change func(*Mistake)) {
	before := len(d.mistakes)
	work()
	for i := range d.mistakes[before:] {
		change(&d.mistakes[before+i])
	}
}

// ReportKeyErrors reports what the user of a section has found wrong with it. err may join several, and each that is a
// [KeyError] is reported at its key's line. A key that already has a mistake gets no second one.
func (d *Decoder) ReportKeyErrors(n *Node, section string, err error) {
	for _, err := range Leaves(err) {
		at, key := n.Place, section
		if keyed, ok := errors.AsType[*KeyError](err); ok {
			at, key, err = n.PlaceOf(keyed.Key), Dotted(section, keyed.Key), keyed.Err
		}
		if d.mistaken[key] {
			continue
		}
		for _, err := range Leaves(err) {
			d.Report(at, key, "%s", d.Redact(err.Error()))
		}
	}
}

// Leaves undoes errors.Join.
func Leaves(err error) []error {
	joined, ok := err.(interface{ Unwrap() []error })
	if !ok {
		return slices.DeleteFunc([]error{err}, func(err error) bool { return err == nil })
	}
	var all []error
	for _, err := range joined.Unwrap() {
		all = append(all, Leaves(err)...)
	}
	return all
}

// Advice ends a message about a name that is not among the valid ones.
func Advice(name string, valid []string) string {
	const worthListing = 16
	if nearest := suggest.Nearest(name, valid); nearest != "" {
		return fmt.Sprintf("; did you mean %q?", nearest)
	}
	if len(valid) == 0 || len(valid) > worthListing {
		return ""
	}
	return "; want " + alternatives(valid)
}

func alternatives(names []string) string {
	if last := len(names) - 1; last > 0 {
		return strings.Join(names[:last], ", ") + " or " + names[last]
	}
	return strings.Join(names, "")
}
