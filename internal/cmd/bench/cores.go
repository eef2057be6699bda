package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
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

// largeBodies is the daemon reading a file of orders with many items each, on some number of cores. The workload must
// fire for every hundredth message, since that is how its progress is seen.
type largeBodies struct {
	workload workload
	cores    int
}

func (b largeBodies) String() string {
	return fmt.Sprintf("triggerd with GOMAXPROCS=%d, on a file of 10 KB bodies (%s)", b.cores, b.workload)
}

func (b largeBodies) run(ctx context.Context, l *lab, dir string) (sample, error) {
	path := filepath.Join(l.dir, "large-bodies.jsonl")
	if _, err := os.Stat(path); err != nil {
		if err := b.write(path); err != nil {
			return sample{}, err
		}
	}
	config := fmt.Appendf(nil, "streams:\n  orders: {file: {path: %q}}\ntriggers:\n", path)
	for k := range b.workload.Triggers {
		config = fmt.Appendf(config, "  %s: {stream: orders, emit: body.id, when: %q}\n",
			triggerName(k), b.workload.condition(k))
	}
	if err := os.WriteFile(filepath.Join(dir, "triggerd.yaml"), config, 0o600); err != nil {
		return sample{}, err
	}
	var stored lineCounter
	cmd := l.triggerdIn(ctx, dir, "run", "--drain", "--print")
	cmd.Env, cmd.Stdout = append(cmd.Env, fmt.Sprint("GOMAXPROCS=", b.cores)), &stored
	s, err := observe(ctx, cmd, dir, b.workload.Messages, func(context.Context) (int, error) {
		return 100 * int(stored.lines.Load()), nil
	})
	if got := int(stored.lines.Load()); err == nil && got != b.workload.events() {
		err = fmt.Errorf("stored %d events, want %d", got, b.workload.events())
	}
	return s, err
}

// write puts a long list before each order's own fields.
func (b largeBodies) write(path string) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	list := []byte(`{"lines":[`)
	for n := 0; len(list) < largeBodyBytes-bodyBytes; n++ {
		list = fmt.Appendf(list, `{"sku":"SKU-%05d","title":"Item number %d","price":%d.95,"gift":false},`, n*37, n, n)
	}
	list[len(list)-1] = ']'
	out := bufio.NewWriter(file)
	for o := range b.workload.orders() {
		_, _ = fmt.Fprintf(out, "%s,%s\n", list, o.body[1:]) // Flush returns the error.
	}
	return errors.Join(out.Flush(), file.Close())
}
