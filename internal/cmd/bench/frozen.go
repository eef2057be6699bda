package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/internal/retry"
)

const (
	freezes = 5
	// A freeze lasts for leastFreeze, and then until the other node stores something.
	leastFreeze = 2 * time.Second
)

var frozenRow = row{
	name:  "frozen",
	sides: func(options) (side, side) { return twoNodes{freeze: true}, twoNodes{} },
	figures: []figure{
		{
			name: "longest pause", format: "%.2f s", tuned: 1.5, lowerIsBetter: true,
			of: func(p pair) float64 { return p.subject.pause.Seconds() },
		},
		{name: "with no freeze", format: "%.2f s", of: func(p pair) float64 { return p.baseline.pause.Seconds() }},
	},
}

// twoNodes share a steady stream and a store. One is stopped several times while it has a write open, and the figure is
// the longest time for which the other then stores nothing.
type twoNodes struct{ freeze bool }

func (t twoNodes) String() string {
	if t.freeze {
		return fmt.Sprintf("two nodes on PostgreSQL, of which one is frozen %d times in mid-write", freezes)
	}
	return "two nodes on PostgreSQL"
}

// A pauseMeter is where a node prints its events. It is safe for concurrent use.
type pauseMeter struct {
	mu      sync.Mutex
	last    time.Time
	longest time.Duration
}

func (m *pauseMeter) Write(lines []byte) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.last, m.longest = time.Now(), max(m.longest, time.Since(m.last))
	return len(lines), nil
}

func (m *pauseMeter) reset() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.last, m.longest = time.Now(), 0
}

// awaitEvent waits for the node to store an event, and returns the longest pause since the last reset.
func (m *pauseMeter) awaitEvent(ctx context.Context) (time.Duration, error) {
	for began := time.Now(); retry.Sleep(ctx, lookEvery) == nil; {
		m.mu.Lock()
		last, longest := m.last, m.longest
		m.mu.Unlock()
		if last.After(began) {
			return longest, nil
		}
	}
	return 0, context.Cause(ctx)
}

func (t twoNodes) run(ctx context.Context, l *lab, dir string) (_ sample, err error) {
	b, err := l.startBroker(ctx, workload{})
	if err != nil {
		return sample{}, err
	}
	defer b.stop()
	store, err := l.database(ctx)
	if err != nil {
		return sample{}, err
	}
	w := workload{Messages: 1 << 30, Triggers: 10, Mix: allFire}
	config := daemon{workload: w}.config(store, b.address, "g")
	if err := os.WriteFile(filepath.Join(dir, "triggerd.yaml"), config, 0o600); err != nil {
		return sample{}, err
	}
	var ofVictim, ofOther pauseMeter
	victim, err := l.startNode(ctx, dir, "victim", &ofVictim)
	if err != nil {
		return sample{}, err
	}
	defer victim.kill()
	other, err := l.startNode(ctx, dir, "other", &ofOther)
	if err != nil {
		return sample{}, err
	}
	defer other.kill()

	publishing, stopPublishing := context.WithCancel(ctx)
	published := make(chan error, 1)
	go func() { published <- publishUntilDone(publishing, b.address, w) }()
	defer func() {
		stopPublishing()
		err = errors.Join(err, <-published)
	}()
	s := sample{rate: float64(time.Second / pacedStep), steady: freezes * leastFreeze}
	for range freezes {
		// Both must be at work, which also waits out the division of the partitions.
		for _, meter := range []*pauseMeter{&ofVictim, &ofOther, &ofVictim} {
			if _, err := meter.awaitEvent(ctx); err != nil {
				return sample{}, err
			}
		}
		pause, err := t.measurePause(ctx, store, victim, &ofOther)
		if err != nil {
			return sample{}, err
		}
		s.pause = max(s.pause, pause)
	}
	return s, nil
}

func (t twoNodes) measurePause(ctx context.Context, store string, victim *node, ofOther *pauseMeter,
) (_ time.Duration, err error) {
	if t.freeze {
		if err := freezeInMidWrite(ctx, store, victim); err != nil {
			return 0, err
		}
		defer func() { err = errors.Join(err, victim.signal(ctx, "CONT")) }()
	}
	ofOther.reset()
	if err := retry.Sleep(ctx, leastFreeze); err != nil {
		return 0, err
	}
	return ofOther.awaitEvent(ctx)
}

// freezeInMidWrite stops and continues the node until it is caught with a transaction open.
func freezeInMidWrite(ctx context.Context, store string, victim *node) (err error) {
	conn, err := pgx.Connect(ctx, store)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, conn.Close(ctx)) }()
	for {
		// The pause lets the server finish whatever it can without the node.
		if err := errors.Join(victim.signal(ctx, "STOP"), retry.Sleep(ctx, 20*time.Millisecond)); err != nil {
			return err
		}
		var caught bool
		err := conn.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_stat_activity
			WHERE application_name = 'victim' AND xact_start IS NOT NULL AND wait_event = 'ClientRead')`).Scan(&caught)
		if err != nil || caught {
			return err
		}
		if err := errors.Join(victim.signal(ctx, "CONT"), retry.Sleep(ctx, 20*time.Millisecond)); err != nil {
			return err
		}
	}
}

// publishUntilDone sends a message at each step, until ctx ends.
func publishUntilDone(ctx context.Context, broker string, w workload) error {
	client, err := newPublisher(broker)
	if err != nil {
		return err
	}
	defer client.Close()
	tick := time.NewTicker(pacedStep)
	defer tick.Stop()
	for o := range w.orders() {
		select {
		case <-tick.C:
			// A message that is lost can only lengthen a pause.
			client.Produce(ctx, &kgo.Record{Partition: o.partition, Key: o.key, Value: o.body}, nil)
		case <-ctx.Done():
			return nil
		}
	}
	return nil
}
