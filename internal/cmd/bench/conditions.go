package main

import (
	"context"
	"fmt"
)

// conditionRows has a row for each shape, whose subject is the whole daemon.
func conditionRows() (all []row) {
	for _, name := range shapeNames() {
		all = append(all, row{
			name: "conditions-" + name,
			sides: func(o options) (side, side) {
				messages := 100 * max(o.messages/400, 1)
				return shapedDaemon{shapedWork{name, 10_000, messages, 100}},
					shapedDaemon{shapedWork{shapes[0].name, 10, messages, 100}}
			},
			figures: []figure{cpuRatio(2.5), cpuOfSubject},
		})
	}
	return all
}

var cpuOfSubject = figure{name: "CPU of triggerd", format: "%.2f µs", of: func(p pair) float64 { return p.subject.cpu }}

// A shapedDaemon is the daemon reading a file.
type shapedDaemon struct{ work shapedWork }

func (d shapedDaemon) String() string { return fmt.Sprintf("triggerd on a file (%s)", d.work) }

func (d shapedDaemon) run(ctx context.Context, l *lab, dir string) (sample, error) {
	return fileDrain{
		name: fmt.Sprint("shaped-", d.work.Triggers), bodies: d.work.bodies(), messages: d.work.Messages,
		conditions: d.work.conditions(),
	}.run(ctx, l, dir)
}
