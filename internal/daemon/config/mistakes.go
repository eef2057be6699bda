package config

import (
	"cmp"
	"fmt"
	"maps"
	"path/filepath"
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

// A KeyError is a mistake in one of a broker's keys.
type KeyError struct {
	// Key is the dotted path below the broker's own key, such as "tls.ca_file".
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

// A loader holds the state of one load.
type loader struct {
	path      string
	kinds     []Kind
	sinkKinds []SinkKind
	environ   map[string]string

	reading     fileKind
	skipBrokers bool

	mistakes Mistakes
	mistaken map[string]bool   // the keys whose values could not be read, and the sections above them
	hidden   map[string]string // values that no message may show, and what to show in their place
}

func newLoader(path string, options Options) *loader {
	l := &loader{
		path: path, reading: configurationFile, kinds: options.Kinds, sinkKinds: options.SinkKinds,
		environ: map[string]string{}, mistaken: map[string]bool{}, hidden: map[string]string{},
	}
	for _, pair := range options.Environ {
		name, value, _ := strings.Cut(pair, "=")
		l.environ[name] = value
	}
	return l
}

func (l *loader) absolute(path string) string {
	if !filepath.IsAbs(path) {
		path = filepath.Join(filepath.Dir(l.path), path)
	}
	if absolute, err := filepath.Abs(path); err == nil {
		return absolute
	}
	return path
}

// maxMistakes keeps the report on a file that is something else altogether short, and quick to make.
const maxMistakes = 1000

func (l *loader) hasTooManyMistakes() bool { return len(l.mistakes) > maxMistakes }

func (l *loader) report(at place, key, format string, args ...any) {
	if l.hasTooManyMistakes() {
		return
	}
	l.mistakes = append(l.mistakes, Mistake{cmp.Or(at.variable, l.path), at.line, key, fmt.Sprintf(format, args...)})
}

// reportValue reports a key that is left without a value, so that what follows from that is not reported too.
func (l *loader) reportValue(at place, key, format string, args ...any) {
	l.report(at, key, format, args...)
	l.markMistaken(key)
}

func (l *loader) markMistaken(key string) {
	for end := len(key); end > 0; end = strings.LastIndexByte(key[:end], '.') {
		l.mistaken[key[:end]] = true
	}
}

// hide keeps a value out of the messages of other packages. A very short one would match ordinary words.
func (l *loader) hide(value, placeholder string) {
	if len(value) >= 4 && l.hidden[value] == "" {
		quoted := strconv.Quote(value)
		l.hidden[value], l.hidden[quoted[1:len(quoted)-1]] = placeholder, placeholder
	}
}

// redacted returns the text of another package's error, which may quote any value that the package was given.
func (l *loader) redacted(err error) string {
	text := err.Error()
	return l.redactor(func(value string) bool { return strings.Contains(text, value) }).Replace(text)
}

// redactor hides those of the hidden values that are wanted.
func (l *loader) redactor(wanted func(value string) bool) *strings.Replacer {
	longestFirst := func(a, b string) int { return cmp.Or(len(b)-len(a), cmp.Compare(a, b)) }
	var pairs []string
	for _, value := range slices.SortedFunc(maps.Keys(l.hidden), longestFirst) {
		if wanted(value) {
			pairs = append(pairs, value, l.hidden[value])
		}
	}
	return strings.NewReplacer(pairs...)
}

func (l *loader) result() error {
	if len(l.mistakes) == 0 {
		return nil
	}
	variable := func(m Mistake) string {
		if m.Source == l.path {
			return ""
		}
		return m.Source
	}
	var rest Mistakes
	if l.hasTooManyMistakes() {
		l.mistakes = l.mistakes[:maxMistakes]
		rest = Mistakes{{Source: l.path, Message: fmt.Sprintf("stopped after %d mistakes", maxMistakes)}}
	}
	slices.SortStableFunc(l.mistakes, func(a, b Mistake) int {
		return cmp.Or(cmp.Compare(variable(a), variable(b)), cmp.Compare(a.Line, b.Line))
	})
	return append(slices.Compact(l.mistakes), rest...)
}

// leaves undoes errors.Join.
func leaves(err error) []error {
	joined, ok := err.(interface{ Unwrap() []error })
	if !ok {
		return slices.DeleteFunc([]error{err}, func(err error) bool { return err == nil })
	}
	var all []error
	for _, err := range joined.Unwrap() {
		all = append(all, leaves(err)...)
	}
	return all
}

// advice ends a message about a name that is not among the valid ones.
func advice(name string, valid []string) string {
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
