//go:build unix

// Package chaos runs real triggerd processes under load and faults, on loopback, and checks the four promises from
// outside: no loss, stored once, isolation and flat cost.
//
// A run is a series of rounds. Each publishes some messages, lets up to three faults loose together, mends them, and
// waits for the daemons to get going again unaided. The seed fixes the faults, but not what they interrupt.
package chaos

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
)

// Options describe a run.
type Options struct {
	// Binary is the path of triggerd, and Dir an empty folder for the servers' data and the daemons' logs.
	Binary, Dir      string
	Seed             uint64
	Faults, Messages int
	// Postgres is false for one daemon on SQLite, and true for three on PostgreSQL.
	Postgres bool
	// Apache has the daemons read from Apache Kafka, and not from kfake.
	Apache bool
	// Only, if set, names the kinds of fault to choose from.
	Only []string
	// Patience bounds each wait for progress.
	Patience time.Duration
	Progress io.Writer
}

// A Summary is what a run did.
type Summary struct {
	Faults           map[string]int
	Messages, Events int
	// Checks counts the times that the acknowledged messages were compared with the store.
	Checks int
	// SlowestRecovery is the longest that the daemons took to acknowledge everything after faults were mended.
	SlowestRecovery time.Duration
}

// ErrBroken marks a promise that was broken, as against a run that could not be carried out.
var ErrBroken = errors.New("promise broken")

func broken(promise, format string, args ...any) error {
	return fmt.Errorf("%w: %s: %s", ErrBroken, promise, fmt.Sprintf(format, args...))
}

type run struct {
	*lab
	checker *checker
	random  *rand.Rand
	deck    []fault // dealt in turn, so that every kind comes
	summary Summary
}

// Run returns at the first broken promise.
func Run(ctx context.Context, options Options) (_ Summary, err error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	l := &lab{Options: options, fail: fail}
	defer func() { err = errors.Join(err, l.close()) }()
	if err := l.open(ctx); err != nil {
		return Summary{}, err
	}
	r := &run{lab: l, random: rand.New(rand.NewPCG(options.Seed, 0)), summary: Summary{Faults: map[string]int{}}}
	if r.checker, err = newChecker(ctx, l); err != nil {
		return Summary{}, err
	}
	defer r.checker.close()

	if err = r.rounds(ctx); err == nil {
		err = r.finish(ctx)
	}
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	r.summary.Messages, r.summary.Events, r.summary.Checks = l.published, r.checker.events, r.checker.checks
	return r.summary, err
}

func (r *run) rounds(ctx context.Context) error {
	watching, stop := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer stop()
	watcher.Go(func() {
		for retry.Sleep(watching, 100*time.Millisecond) == nil {
			if err := r.checker.checkAcknowledged(watching); errors.Is(err, ErrBroken) { // the rest are the faults' doing
				r.fail(err)
			}
		}
	})

	for done := 0; done < r.Faults; {
		faults, err := r.deal(min(1+r.random.IntN(3), r.Faults-done))
		if err != nil {
			return err
		}
		done += len(faults)
		if err := r.round(ctx, faults, r.Messages*done/r.Faults-r.published); err != nil {
			return err
		}
	}
	return nil
}

// deal takes up to count faults that strike different things. One that is to be isolated comes alone.
func (r *run) deal(count int) (hand []fault, err error) {
	for len(hand) < count {
		if len(r.deck) == 0 {
			if r.deck, err = r.kinds(); err != nil {
				return nil, err
			}
			r.random.Shuffle(len(r.deck), func(i, j int) { r.deck[i], r.deck[j] = r.deck[j], r.deck[i] })
		}
		next := r.deck[0]
		if slices.ContainsFunc(hand, func(f fault) bool { return f.isolated || next.isolated || f.strikes == next.strikes }) {
			break
		}
		hand, r.deck = append(hand, next), r.deck[1:]
	}
	return hand, nil
}

func (r *run) round(ctx context.Context, faults []fault, messages int) error {
	var names []string
	for _, f := range faults {
		names = append(names, f.name)
		r.summary.Faults[f.name]++
	}
	node := r.random.IntN(len(r.nodes))
	length := time.Duration(200+r.random.IntN(1300)) * time.Millisecond
	if r.random.IntN(3) == 0 {
		length += lease // long enough to be taken for dead
	}
	during := fmt.Sprintf("%s (node %d, %v)", strings.Join(names, " + "), node, length)
	_, _ = fmt.Fprintf(r.Progress, "%s %8d messages  %s\n", time.Now().Format(time.TimeOnly), r.published, during)

	// The faults strike while the first part is being worked on, and the last part shows the recovery.
	part := max(messages/3, partitions)
	if err := r.publish(ctx, part); err != nil {
		return err
	}
	_ = retry.Sleep(ctx, time.Duration(r.random.IntN(30))*time.Millisecond) // what follows looks at ctx
	mend, err := r.strike(ctx, faults, r.nodes[node])
	if err != nil {
		return fmt.Errorf("%s: %w", during, err)
	}
	publishing := make(chan error, 1)
	go func() { publishing <- r.publish(ctx, part) }() // which waits for a broker that is down
	_ = retry.Sleep(ctx, length)
	if faults[0].isolated {
		err = errors.Join(<-publishing, r.awaitAll(ctx, "isolation", "during "+during, steadySink))
		publishing <- nil
	}
	if err := errors.Join(err, mend(), <-publishing); err != nil {
		return err
	}

	mended := time.Now()
	if err := r.publish(ctx, max(messages-2*part, partitions)); err != nil {
		return err
	}
	err = r.awaitAll(ctx, "no loss", "after "+during)
	r.summary.SlowestRecovery = max(r.summary.SlowestRecovery, time.Since(mended))
	if err != nil {
		return err
	}
	return r.checkCost(ctx)
}

func (r *run) strike(ctx context.Context, faults []fault, node *node) (mend func() error, err error) {
	var mends []func() error
	mend = func() error {
		var errs []error
		for _, mend := range slices.Backward(mends) {
			errs = append(errs, mend())
		}
		return errors.Join(errs...)
	}
	// In the order of the list, in which nothing comes after what it needs has been taken away.
	byTarget := func(a, b fault) int { return int(a.strikes - b.strikes) }
	for _, f := range slices.SortedFunc(slices.Values(faults), byTarget) {
		one, err := f.strike(ctx, r.lab, node)
		if err != nil {
			return nil, errors.Join(err, mend())
		}
		mends = append(mends, one)
	}
	return mend, nil
}

// awaitAll waits until every message is acknowledged, and the sinks have all their events.
func (r *run) awaitAll(ctx context.Context, promise, when string, sinks ...string) error {
	var lacking error
	for deadline := time.Now().Add(r.Patience); time.Now().Before(deadline); {
		lacking = r.checker.caughtUp(ctx, sinks)
		if lacking == nil || errors.Is(lacking, ErrBroken) {
			return lacking
		}
		if err := retry.Sleep(ctx, 50*time.Millisecond); err != nil {
			return err
		}
	}
	return broken(promise, "no recovery within %v %s: %v", r.Patience, when, lacking)
}

// finish has one last daemon drain whatever the others leave, and then checks everything.
func (r *run) finish(ctx context.Context) error {
	if err := r.awaitAll(ctx, "no loss", "at the end", steadySink, flakySink); err != nil {
		return err
	}
	for _, n := range r.nodes {
		if err := n.stop(); err != nil {
			return err
		}
	}
	_ = retry.Sleep(ctx, batchWait) // for the last timers to be due
	if err := r.command(ctx, "run", "--drain"); err != nil {
		return err
	}
	return r.checker.checkEverything(ctx)
}
