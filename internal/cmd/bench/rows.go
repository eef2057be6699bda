package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
)

// A side is one of the two things that a row compares.
type side interface {
	fmt.Stringer
	// run does the work once, from scratch, and may keep files in dir.
	run(ctx context.Context, l *lab, dir string) (sample, error)
}

// A pair holds one run of each side.
type pair struct{ subject, baseline sample }

// A row is one comparison. To add one, add it to rows, with a new kind of side if it needs one.
type row struct {
	name    string
	sides   func(options) (subject, baseline side)
	figures []figure
	// needs, if set, is the flag that gives the path of the row's peer. Without that the row is left out.
	needs string
}

// A figure is a number that each pair gives. Its median is held against the targets, of which zero means none.
type figure struct {
	name          string
	of            func(pair) float64
	format        string
	first, tuned  float64
	lowerIsBetter bool
}

func speed(first, tuned float64) []figure {
	ratio := func(p pair) float64 { return p.subject.rate / p.baseline.rate }
	return []figure{{name: "speed", of: ratio, format: "%.2fx", first: first, tuned: tuned}}
}

func cpuRatio(tuned float64) figure {
	ratio := func(p pair) float64 { return p.subject.cpu / p.baseline.cpu }
	return figure{name: "CPU", of: ratio, format: "%.2fx", tuned: tuned, lowerIsBetter: true}
}

func peakRSSOfSubject(first, tuned float64) figure {
	peak := func(p pair) float64 { return p.subject.peakMB }
	return figure{name: "peak RSS", of: peak, format: "%.0f MB", first: first, tuned: tuned, lowerIsBetter: true}
}

func subjectP99(p pair) float64 { return p.subject.p99.Seconds() * 1000 }

func baselineP99(p pair) float64 { return p.baseline.p99.Seconds() * 1000 }

// peerRow is firehose against Bento, which gets a backlog that is some times shorter where it would take minutes.
func peerRow(triggers, shorter int, tuned float64) row {
	return row{
		name: fmt.Sprint("peer-", triggers), needs: "bento", figures: speed(0, tuned),
		sides: func(o options) (side, side) {
			return daemon{workload: workload{Messages: o.events, Triggers: triggers, Mix: allFire}, postgres: true},
				bento{workload{Messages: o.events / shorter, Triggers: triggers, Mix: allFire}}
		},
	}
}

// rowsNamed returns the row with a name, or else those whose names start with it and a hyphen.
func rowsNamed(name string) (found []row) {
	for _, r := range rows {
		if r.name == name {
			return []row{r}
		}
		if strings.HasPrefix(r.name, name+"-") {
			found = append(found, r)
		}
	}
	return found
}

var rows = slices.Concat(daemonRows, conditionRows(), matchingRows())

var daemonRows = []row{
	{
		name: "selective",
		sides: func(o options) (side, side) {
			w := workload{Messages: o.messages, Triggers: 1000, Mix: fewWatched}
			return daemon{workload: w}, bareConsumer{w}
		},
		figures: speed(0.25, 0.75),
	},
	{
		// Every message is of a tenant that some trigger watches.
		name: "watched",
		sides: func(o options) (side, side) {
			w := workload{Messages: o.messages, Triggers: 1000, Mix: fewLarge}
			return daemon{workload: w}, bareConsumer{w}
		},
		figures: speed(0, 0.5),
	},
	{
		// The index leaves every message one candidate, whose condition is evaluated.
		name: "evaluated",
		sides: func(o options) (side, side) {
			return daemon{workload: workload{Messages: o.messages, Triggers: 1000, Mix: fewLarge, Remainder: true}},
				daemon{workload: workload{Messages: o.messages, Triggers: 1000, Mix: fewWatched}}
		},
		figures: []figure{cpuRatio(1.5)},
	},
	{
		name: "flat",
		sides: func(o options) (side, side) {
			return daemon{workload: workload{Messages: o.messages, Triggers: o.triggers, Mix: fewWatched}},
				daemon{workload: workload{Messages: o.messages, Triggers: 10, Mix: fewWatched}}
		},
		figures: append(speed(0, 0.8), cpuRatio(0), peakRSSOfSubject(0, 300)),
	},
	changesRow,
	coresRow,
	frozenRow,
	sinksRow,
	{
		name: "firehose",
		sides: func(o options) (side, side) {
			w := workload{Messages: o.events, Triggers: 1000, Mix: allFire}
			return daemon{workload: w, postgres: true}, bareInsert{w}
		},
		figures: speed(0.4, 1.36),
	},
	{
		name: "avro",
		sides: func(o options) (side, side) {
			w := workload{Messages: o.messages, Triggers: 1000, Mix: fewWatched, Avro: true}
			return daemon{workload: w}, bareConsumer{w}
		},
		figures: speed(0, 0.6),
	},
	{
		name: "share",
		sides: func(o options) (side, side) {
			w := workload{Messages: o.messages, Triggers: 1000, Mix: fewWatched}
			return shareConsumer{w, sourceRole}, shareConsumer{w, shareRole}
		},
		figures: speed(0, 0.8),
	},
	{
		name: "share-daemon",
		sides: func(o options) (side, side) {
			w := workload{Messages: o.messages, Triggers: 1000, Mix: fewWatched}
			return daemon{workload: w, shared: true}, shareConsumer{w, shareRole}
		},
		figures: speed(0, 0),
	},
	{
		name: "sqs",
		sides: func(o options) (side, side) {
			messages := max(o.events/1000, 10) // moto is slow, and the more so the longer its queue is.
			return queueConsumer{messages, sqsSourceRole}, queueConsumer{messages, sqsLoopRole}
		},
		figures: speed(0, 0.8),
	},
	peerRow(1, 1, 1),
	peerRow(1000, 20, 15),
	{
		name: "unrouted",
		sides: func(o options) (side, side) {
			w := workload{Messages: max(o.events/25, 10), Triggers: 1000, Mix: ranges}
			return daemon{workload: w}, plainLoop{w}
		},
		figures: speed(0, 0.8),
	},
	{
		name: "latency",
		sides: func(o options) (side, side) {
			w := workload{Messages: max(o.events/10, 100), Triggers: 1000, Mix: allFire}
			return paced{workload: w}, paced{workload: w, bare: true}
		},
		figures: []figure{
			{
				name: "p99", format: "%.2fx", tuned: 1.5, lowerIsBetter: true,
				of: func(p pair) float64 { return p.subject.p99.Seconds() / p.baseline.p99.Seconds() },
			},
			{name: "p99 of triggerd", format: "%.1f ms", of: subjectP99},
			{name: "p99 of the loop", format: "%.1f ms", of: baselineP99},
		},
	},
	{
		name: "observed",
		sides: func(o options) (side, side) {
			w := workload{Messages: o.messages, Triggers: 1000, Mix: fewWatched}
			return daemon{workload: w, watched: true}, daemon{workload: w, unrecorded: true}
		},
		figures: speed(0.9, 0),
	},
	{
		name: "memory",
		sides: func(o options) (side, side) {
			return daemon{workload: workload{Messages: o.messages, Triggers: 10_000, Mix: fewWatched}},
				daemon{workload: workload{Messages: o.messages / 10, Triggers: 10_000, Mix: fewWatched}}
		},
		figures: []figure{
			peakRSSOfSubject(400, 250),
			{
				name: "at 10x backlog", format: "%.2fx", tuned: 1.2, lowerIsBetter: true,
				of: func(p pair) float64 { return p.subject.peakMB / p.baseline.peakMB },
			},
		},
	},
	{
		name: "silence",
		sides: func(o options) (side, side) {
			w := workload{Messages: o.messages, Triggers: 10_000, Mix: allFire} // for its 10,000 tenants
			return daemon{workload: w, only: silenceByTenant}, daemon{workload: w, only: matchNothing}
		},
		figures: speed(0.5, 0),
	},
	{
		name: "timers",
		sides: func(o options) (side, side) {
			w := workload{Messages: o.keys, Triggers: 1, Mix: allFire}
			return daemon{workload: w, only: silenceByOrder}, daemon{workload: w, only: matchNothing}
		},
		figures: []figure{{
			name: "peak RSS a key", format: "%.0f B", tuned: 300, lowerIsBetter: true,
			of: func(p pair) float64 { return (p.subject.peakMB - p.baseline.peakMB) * 1e6 / float64(p.subject.count) },
		}},
	},
	{
		// Restoring is linear if ten times the keys go no slower.
		name:    "restore",
		sides:   func(o options) (side, side) { return restart{o.keys}, restart{o.keys / 10} },
		figures: speed(0, 0),
	},
	{
		name:  "beats",
		sides: func(o options) (side, side) { return beating{o.keys / 10}, beating{max(o.keys/1000, 1)} },
		figures: []figure{
			{name: "p99 lateness", format: "%.0f ms", of: subjectP99},
			{name: "at 1/100th", format: "%.0f ms", of: baselineP99},
		},
	},
}
