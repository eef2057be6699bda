package main

import (
	"fmt"
	"math"
	"runtime"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
)

type result struct {
	row   row
	pairs []pair
}

// report returns two tables: the figures beside their targets, and then the sides that they were taken from.
func report(opts options, results []result) string {
	if len(results) == 0 {
		return ""
	}
	figures := []string{"ROW\tFIGURE\tMEDIAN\tRANGE\tFIRST RELEASE\tTUNED"}
	sides := []string{"ROW\tMESSAGES/S\tSTEADY FOR\tSTART-UP\tPEAK RSS\tSIDE"}
	footnote := ""
	for _, r := range results {
		for _, f := range r.row.figures {
			values := collect(r.pairs, f.of)
			middle := median(values)
			figures = append(figures, strings.Join([]string{
				r.row.name, f.name, f.show(middle), f.show(slices.Min(values)) + " to " + f.show(slices.Max(values)),
				f.verdict(middle, f.first), f.verdict(middle, f.tuned),
			}, "\t"))
		}
		subject, baseline := r.row.sides(opts)
		for i, s := range []sample{
			medianSample(collect(r.pairs, func(p pair) sample { return p.subject })),
			medianSample(collect(r.pairs, func(p pair) sample { return p.baseline })),
		} {
			mark := ""
			if s.steady < shortRun {
				mark, footnote = " *", "\n* Too short for the rate to be trusted. Raise -messages or -events.\n"
			}
			sides = append(sides, fmt.Sprintf("%s\t%.1fk\t%.2fs%s\t%.2fs\t%.0f MB\t%s", r.row.name,
				s.rate/1000, s.steady.Seconds(), mark, s.startup.Seconds(), s.peakMB, []side{subject, baseline}[i]))
		}
	}
	return fmt.Sprintf("%s/%s, %d cores, %s, pairs per row: %d\n\n%s\n%s%s", runtime.GOOS, runtime.GOARCH,
		runtime.NumCPU(), runtime.Version(), opts.pairs, table(figures), table(sides), footnote)
}

func (f figure) show(value float64) string { return fmt.Sprintf(f.format, value) }

func (f figure) verdict(value, target float64) string {
	bound, met := "at least", value >= target
	if f.lowerIsBetter {
		bound, met = "at most", value <= target
	}
	switch {
	case target == 0:
		return "-"
	case value == 0 || math.IsNaN(value):
		return "not measured"
	case met:
		return fmt.Sprintf("met (%s %s)", bound, f.show(target))
	}
	return fmt.Sprintf("MISSED (%s %s)", bound, f.show(target))
}

func table(lines []string) string {
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 3, ' ', 0)
	// Writing to a builder cannot fail.
	_, _ = fmt.Fprintln(w, strings.Join(lines, "\n"))
	_ = w.Flush()
	return text.String()
}

func medianSample(samples []sample) sample {
	return sample{
		rate:    median(collect(samples, func(s sample) float64 { return s.rate })),
		steady:  median(collect(samples, func(s sample) time.Duration { return s.steady })),
		startup: median(collect(samples, func(s sample) time.Duration { return s.startup })),
		peakMB:  median(collect(samples, func(s sample) float64 { return s.peakMB })),
	}
}

func collect[From, To any](from []From, pick func(From) To) []To {
	picked := make([]To, len(from))
	for i, item := range from {
		picked[i] = pick(item)
	}
	return picked
}

func median[T float64 | time.Duration](values []T) T {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}
