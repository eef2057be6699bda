package main

import (
	"bytes"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
)

// These rows compare validating and matching alone, on one thread, with bodies in memory. Each side is a process that
// goes through the bodies again and again, in rounds of a twentieth of a second. It prints the CPU time for a message
// in its fastest round, in nanoseconds, and how many matches one pass found.

//go:embed ruler/Driver.java
var rulerDriver []byte

func matchingRows() (all []row) {
	for _, peer := range []struct {
		engine engine
		flag   string
		target float64
	}{{eventRuler, "ruler", 2}, {quamina, "quamina", 1}} {
		for _, s := range shapes {
			if peer.engine.language(s) == "" {
				continue
			}
			work := shapedWork{s.name, 1000, 2000, 2}
			all = append(all, row{
				name: peer.flag + "-" + s.name, needs: peer.flag,
				sides: func(options) (side, side) { return matching{triggerdAlone, work}, matching{peer.engine, work} },
				figures: append(speed(0, peer.target), cpuOfSubject,
					figure{name: "CPU of the peer", format: "%.2f µs", of: func(p pair) float64 { return p.baseline.cpu }}),
			})
		}
	}
	return all
}

type engine string

const (
	triggerdAlone engine = "triggerd's matcher"
	eventRuler    engine = "Event Ruler"
	quamina       engine = "Quamina"
)

func (e engine) language(s shape) string {
	return map[engine]string{triggerdAlone: s.condition, eventRuler: s.ruler, quamina: s.quamina}[e]
}

type matching struct {
	engine engine
	work   shapedWork
}

func (m matching) String() string { return fmt.Sprintf("%s (%s)", m.engine, m.work) }

func (m matching) command(ctx context.Context, l *lab, dir string) (*exec.Cmd, error) {
	switch m.engine {
	case eventRuler:
		jars := filepath.Join(l.peers["ruler"], "*")
		return exec.CommandContext(ctx, "java", "-XX:+UseParallelGC", "-Xms1g", "-cp", jars, "Driver.java"),
			os.WriteFile(filepath.Join(dir, "Driver.java"), rulerDriver, 0o600)
	case quamina:
		return exec.CommandContext(ctx, l.peers["quamina"]), nil
	default:
		return childJob{Role: matchRole}.command(ctx)
	}
}

func (m matching) run(ctx context.Context, l *lab, dir string) (sample, error) {
	cmd, err := m.command(ctx, l, dir)
	err = errors.Join(err, writeLines(filepath.Join(dir, "bodies"), m.work.bodies()),
		writeLines(filepath.Join(dir, "rules"), slices.Values(m.work.written(m.engine.language))))
	if err != nil {
		return sample{}, err
	}
	var stderr bytes.Buffer
	cmd.Dir, cmd.Stderr = dir, &stderr
	began := time.Now()
	out, err := cmd.Output()
	if err != nil {
		return sample{}, fmt.Errorf("%w\n%s", err, &stderr)
	}
	var nanoseconds float64
	var matches int
	if _, err := fmt.Sscan(string(out), &nanoseconds, &matches); err != nil || matches != m.work.events() {
		return sample{}, fmt.Errorf("it printed %q, want a time and %d matches", out, m.work.events())
	}
	return sample{
		count: m.work.Messages, rate: 1e9 / nanoseconds, cpu: nanoseconds / 1000, steady: time.Since(began),
		peakMB: float64(peakRSS(cmd.ProcessState)) / 1e6,
	}, nil
}

// matchAlone is the process of triggerd's side.
func matchAlone() error {
	rules, rulesErr := os.ReadFile("rules")
	text, bodiesErr := os.ReadFile("bodies")
	if err := errors.Join(rulesErr, bodiesErr); err != nil {
		return err
	}
	set, err := newConditionSet(rules)
	if err != nil {
		return err
	}
	bodies := slices.Collect(bytes.FieldsSeq(text))
	fastest, matches := math.Inf(1), 0
	for began := ownCPUTime(); ownCPUTime()-began < time.Second; {
		start, messages := ownCPUTime(), 0
		for ; ownCPUTime()-start < time.Second/20; messages += len(bodies) {
			if matches, err = set.count(bodies); err != nil {
				return err
			}
		}
		fastest = min(fastest, float64(ownCPUTime()-start)/float64(messages))
	}
	_, err = fmt.Println(fastest, matches)
	return err
}

// A conditionSet does what a stream does with a body: it validates it, finds the candidates, and evaluates those.
type conditionSet struct {
	conditions []*expr.Condition
	table      *route.Table
	matcher    route.Matcher
	message    producer.Message
	candidates []int
}

func newConditionSet(lines []byte) (*conditionSet, error) {
	s := new(conditionSet)
	var entries []route.Entry
	for line := range bytes.Lines(lines) {
		condition, err := expr.CompileCondition(string(line), nil)
		if err != nil {
			return nil, err
		}
		entries = append(entries, route.Entry{ID: len(entries), Route: condition.Route(expr.JSON)})
		s.conditions = append(s.conditions, condition)
	}
	s.table = s.table.With(entries, nil)
	return s, nil
}

func (s *conditionSet) count(bodies [][]byte) (matches int, err error) {
	const maxDepth = 100
	m := &s.message
	for _, body := range bodies {
		*m = producer.Message{Body: body} // which forgets what an earlier pass found out
		jsondoc.SetDepthLimit(m, maxDepth)
		if _, err := jsondoc.Of(m, body); err != nil {
			return 0, err
		}
		s.candidates, err = s.matcher.Match(s.candidates[:0], s.table, route.Input{Message: m})
		if err != nil {
			return 0, err
		}
		for _, id := range s.candidates {
			matched, err := s.conditions[id].Matches(expr.Input{Message: m})
			if err != nil {
				return 0, err
			}
			if matched {
				matches++
			}
		}
	}
	return matches, nil
}
