package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"time"
)

// sinksRate is in messages a second. It is low, so that the delay is that of one event and not that of a queue.
const sinksRate = 100

var sinksRow = row{
	name: "sinks",
	sides: func(o options) (side, side) {
		messages := max(o.events/500, 100)
		return busySink{messages: messages, idle: 500}, busySink{messages: messages}
	},
	figures: []figure{
		{
			name: "median delay", format: "%.2fx", tuned: 1.5, lowerIsBetter: true,
			of: func(p pair) float64 { return p.subject.median.Seconds() / p.baseline.median.Seconds() },
		},
		{name: "beside 500", format: "%.1f ms", of: func(p pair) float64 { return p.subject.median.Seconds() * 1000 }},
		{name: "alone", format: "%.1f ms", of: func(p pair) float64 { return p.baseline.median.Seconds() * 1000 }},
	},
}

// A busySink is a webhook that gets every event, beside others whose triggers never fire. The delay runs from when a
// message was due to be published until the webhook has its event.
type busySink struct{ messages, idle int }

func (s busySink) String() string {
	return fmt.Sprintf("triggerd on PostgreSQL (%d messages at %d a second to one webhook, beside %d idle ones)",
		s.messages, sinksRate, s.idle)
}

func (s busySink) config(store, broker, hook string) []byte {
	config := fmt.Appendf(nil, "store: %q\nstreams:\n  orders: {kafka: {brokers: [%q], topics: [%s], group: g}}\n",
		store, broker, topic)
	config = append(config, "triggers:\n"...)
	for k := range s.idle + 1 {
		config = fmt.Appendf(config, "  t%[1]d: {stream: orders, when: 'body.tenant == \"t%[1]d\"', to: s%[1]d}\n", k)
	}
	config = append(config, "sinks:\n"...)
	for k := range s.idle + 1 {
		config = fmt.Appendf(config, "  s%d: {webhook: {url: %q}}\n", k, hook)
	}
	return config
}

func (s busySink) run(ctx context.Context, l *lab, dir string) (sample, error) {
	b, err := l.startBroker(ctx, workload{})
	if err != nil {
		return sample{}, err
	}
	defer b.stop()
	store, err := l.database(ctx)
	if err != nil {
		return sample{}, err
	}
	bodies, toBodies := io.Pipe()
	hook := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body) // A body that is cut short fails the run.
		_, _ = toBodies.Write(append(bytes.TrimSpace(body), '\n'))
	}))
	defer hook.Close()
	defer bodies.Close() //nolint:errcheck // it only frees the handlers
	if err := os.WriteFile(filepath.Join(dir, "triggerd.yaml"), s.config(store, b.address, hook.URL), 0o600); err != nil {
		return sample{}, err
	}
	node, err := l.startNode(ctx, dir, "node", nil)
	if err != nil {
		return sample{}, err
	}
	defer node.kill()
	go func() { _ = toBodies.CloseWithError(node.wait()) }()
	if err := node.awaitLog(ctx, `"took a lease"`, s.idle+1); err != nil {
		return sample{}, err
	}

	load := paced{workload: workload{Messages: s.messages, Triggers: 1, Mix: allFire}, rate: sinksRate}
	arrived, ready := make([]time.Time, s.messages), make(chan struct{})
	reading := make(chan error, 1)
	go func() { reading <- noteArrivals(bufio.NewScanner(bodies), arrived, ready) }()
	began, err := load.publish(ctx, b.address, ready)
	if err != nil {
		node.kill() // which ends the reading
	}
	if err := errors.Join(err, <-reading); err != nil {
		return sample{}, err
	}
	return load.summarise(began, arrived), nil
}
