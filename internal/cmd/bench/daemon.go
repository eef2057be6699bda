package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// A daemon is the triggerd binary at its default settings, draining a workload into SQLite or PostgreSQL.
type daemon struct {
	workload workload
	postgres bool
	// shared reads in a share group.
	shared bool
	// only, if set, is the one trigger to run in place of the workload's.
	only string
	// unrecorded turns the flight recorder off, and watched makes the requests of an open web page.
	unrecorded, watched bool
	// registry is the URL of the schema registry, which prepare starts for a workload in Avro.
	registry string
}

func (d daemon) String() string {
	if d.only != "" {
		return fmt.Sprintf("triggerd on SQLite (%d messages, %s)", d.workload.Messages, d.only)
	}
	if d.unrecorded || d.watched {
		return fmt.Sprintf("triggerd on SQLite (%s; recorder and page: %t)", d.workload, d.watched)
	}
	if d.shared {
		return fmt.Sprintf("triggerd on SQLite, in a share group (%s)", d.workload)
	}
	if d.postgres {
		return fmt.Sprintf("triggerd on PostgreSQL (%s)", d.workload)
	}
	return fmt.Sprintf("triggerd on SQLite (%s)", d.workload)
}

// prepare writes the configuration, and returns a counter of the messages that the daemon has committed.
func (d daemon) prepare(ctx context.Context, l *lab, dir string) (counter, error) {
	b, err := l.broker(d.workload)
	if err != nil {
		return nil, err
	}
	store, group := "triggerd.db", filepath.Base(dir)
	if d.postgres {
		if store, err = l.database(ctx); err != nil {
			return nil, err
		}
	}
	committed := b.committed(group)
	if d.shared {
		committed = b.accepted(group)
	}
	if d.workload.Avro {
		d.registry = serveOrderSchema(ctx)
	}
	return committed, os.WriteFile(filepath.Join(dir, "triggerd.yaml"), d.config(store, b.address, group), 0o600)
}

func (d daemon) run(ctx context.Context, l *lab, dir string) (sample, error) {
	committed, err := d.prepare(ctx, l, dir)
	if err != nil {
		return sample{}, err
	}
	cmd := l.triggerdIn(ctx, dir, "run", "--drain")
	looking, stopLooking := context.WithCancel(ctx)
	var onlooker errgroup.Group
	if d.watched {
		cmd.Env = append(cmd.Env, "TRIGGERD_HTTP__LISTEN=127.0.0.1:0")
		onlooker.Go(func() error { return lookOn(looking, dir) })
	}
	if d.unrecorded {
		cmd.Env = append(cmd.Env, "TRIGGERD_RECORDER=false")
	}
	s, err := observe(ctx, cmd, dir, d.workload.Messages, committed)
	stopLooking()
	if err := errors.Join(err, onlooker.Wait()); err != nil {
		return sample{}, err
	}

	var stored lineCounter
	var stderr bytes.Buffer
	list := l.triggerdIn(ctx, dir, "events")
	list.Stdout, list.Stderr = &stored, &stderr
	if err := list.Run(); err != nil {
		return sample{}, fmt.Errorf("listing events: %w\n%s", err, &stderr)
	}
	want := d.workload.events()
	if d.only != "" {
		want = 0
	}
	if got := int(stored.lines.Load()); got != want {
		return sample{}, fmt.Errorf("stored %d events, want %d", got, want)
	}
	return s, nil
}

func (d daemon) config(store, broker, group string) []byte {
	groupKey := "group"
	if d.shared {
		groupKey = "share_group"
	}
	config := fmt.Appendf(nil, `store: %q
streams:
  orders:
    kafka: {brokers: [%q], topics: [%s], %s: %s}
`, store, broker, topic, groupKey, group)
	if d.registry != "" {
		config = fmt.Appendf(config, "    schema_registry: {url: %q}\n", d.registry)
	}
	config = append(config, "triggers:\n"...)
	if d.only != "" {
		return fmt.Appendf(config, "  only:\n    stream: orders\n    %s\n", d.only)
	}
	for k := range d.workload.Triggers {
		config = fmt.Appendf(config, "  %s:\n    stream: orders\n    when: %s\n", triggerName(k), d.workload.condition(k))
	}
	return config
}

// triggerdIn returns a command that no variable of the caller's can move off its configuration.
func (l *lab) triggerdIn(ctx context.Context, dir string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, l.triggerd, args...)
	cmd.Dir = dir
	cmd.Env = slices.DeleteFunc(cmd.Environ(), func(v string) bool { return strings.HasPrefix(v, "TRIGGERD_") })
	return cmd
}

// A lineCounter counts the lines written to it.
type lineCounter struct{ lines atomic.Int64 }

func (c *lineCounter) Write(p []byte) (int, error) {
	c.lines.Add(int64(bytes.Count(p, []byte{'\n'})))
	return len(p), nil
}
