package main

import (
	"context"
	"slices"
)

// An otherBinary is a side that runs with another build of triggerd.
type otherBinary struct {
	side
	path string
}

func (o otherBinary) String() string { return "the same, with " + o.path }

func (o otherBinary) run(ctx context.Context, l *lab, dir string) (sample, error) {
	own := l.triggerd
	l.triggerd = o.path
	defer func() { l.triggerd = own }()
	return o.side.run(ctx, l, dir)
}

// against returns the row with its subject on both sides, the second run by another binary. Each figure is the first
// binary's over the second's, and is met if it is no more than a tenth worse.
func (r row) against(path string) row {
	sides := r.sides
	if r.needs != "bento" && r.needs != "" { // its subject is not the binary
		return r
	}
	r.needs = ""
	r.sides = func(o options) (side, side) {
		subject, _ := sides(o)
		return subject, otherBinary{subject, path}
	}
	switch {
	case slices.Contains([]string{"latency", "beats"}, r.name):
		r.figures = []figure{noWorse("p99", func(s sample) float64 { return s.p99.Seconds() })}
	case r.name == sinksRow.name:
		r.figures = []figure{noWorse("median delay", func(s sample) float64 { return s.median.Seconds() })}
	case r.name == frozenRow.name:
		r.figures = []figure{noWorse("longest pause", func(s sample) float64 { return s.pause.Seconds() })}
	case slices.Contains([]string{"memory", "timers"}, r.name):
		r.figures = append(speed(0, 0.9), noWorse("peak RSS", func(s sample) float64 { return s.peakMB }))
	default:
		r.figures = speed(0, 0.9)
	}
	return r
}

func noWorse(name string, of func(sample) float64) figure {
	ratio := func(p pair) float64 { return of(p.subject) / of(p.baseline) }
	return figure{name: name, of: ratio, format: "%.2fx", tuned: 1.1, lowerIsBetter: true}
}
