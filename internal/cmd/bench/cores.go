package main

import (
	"context"
	"fmt"
)

const largeBodyBytes = 10_000

var coresRow = row{
	name: "cores",
	sides: func(o options) (side, side) {
		w := workload{Messages: 100 * max(o.events/250, 1), Triggers: 1000, Mix: fewWatched}
		return largeBodies{w, 2}, largeBodies{w, 1}
	},
	figures: speed(0, 1.5),
}

// largeBodies is the daemon reading a file of orders with many items each, on some number of cores.
type largeBodies struct {
	workload workload
	cores    int
}

func (b largeBodies) String() string {
	return fmt.Sprintf("triggerd with GOMAXPROCS=%d, on a file of 10 KB bodies (%s)", b.cores, b.workload)
}

func (b largeBodies) run(ctx context.Context, l *lab, dir string) (sample, error) {
	drain := fileDrain{
		name: "large-bodies", bodies: b.bodies, messages: b.workload.Messages,
		env: []string{fmt.Sprint("GOMAXPROCS=", b.cores)},
	}
	for k := range b.workload.Triggers {
		drain.conditions = append(drain.conditions, b.workload.condition(k))
	}
	return drain.run(ctx, l, dir)
}

// bodies puts a long list before each order's own fields.
func (b largeBodies) bodies(yield func([]byte) bool) {
	list := []byte(`{"lines":[`)
	for n := 0; len(list) < largeBodyBytes-bodyBytes; n++ {
		list = fmt.Appendf(list, `{"sku":"SKU-%05d","title":"Item number %d","price":%d.95,"gift":false},`, n*37, n, n)
	}
	list[len(list)-1] = ']'
	for o := range b.workload.orders() {
		if !yield(fmt.Appendf(nil, "%s,%s", list, o.body[1:])) {
			return
		}
	}
}
