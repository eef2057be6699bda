//go:build unix

// Chaos runs triggerd under load and faults, and checks its promises. Run it from the top of the repository:
//
//	go build -o bin/triggerd ./cmd/triggerd && go run ./internal/cmd/chaos -triggerd bin/triggerd
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/triggerd/triggerd/internal/testing/chaos"
)

func main() {
	options := chaos.Options{Progress: os.Stderr}
	flag.StringVar(&options.Binary, "triggerd", "bin/triggerd", "`path` of the binary")
	flag.Uint64Var(&options.Seed, "seed", rand.Uint64N(1e6), "what chooses the faults")
	flag.IntVar(&options.Faults, "faults", 200, "faults in all")
	flag.IntVar(&options.Messages, "messages", 1_000_000, "messages in all")
	flag.BoolVar(&options.Postgres, "postgres", true, "three nodes on PostgreSQL, and not one on SQLite")
	flag.BoolVar(&options.Apache, "apache", false, "read from Apache Kafka in place of kfake")
	flag.DurationVar(&options.Patience, "patience", 2*time.Minute, "limit on each wait for progress")
	flag.Func("only", "`kinds` of fault to use, separated by commas", func(list string) error {
		options.Only = strings.Split(list, ",")
		return nil
	})
	mutant := flag.Bool("mutant", true, "first show that a build which acknowledges before storing is caught")
	flag.Parse()
	if flag.NArg() > 0 || options.Faults < 1 {
		flag.Usage()
		os.Exit(2)
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	var err error
	if *mutant {
		err = catchMutant(ctx, options)
	}
	if err == nil {
		err = run(ctx, options)
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "chaos:", err)
		os.Exit(1)
	}
}

// run keeps the work folder, with the daemons' logs, if anything goes wrong.
func run(ctx context.Context, options chaos.Options) (err error) {
	if options.Binary, err = filepath.Abs(options.Binary); err != nil {
		return err
	}
	if options.Dir, err = os.MkdirTemp("", "triggerd-chaos-"); err != nil {
		return err
	}
	began := time.Now()
	summary, err := chaos.Run(ctx, options)
	if err != nil {
		return fmt.Errorf("%w\nthe seed was %d, and the logs are in %s", err, options.Seed, options.Dir)
	}
	fmt.Printf("Every promise held. Seed %d: %d faults over %d messages in %v, with %d events.\n",
		options.Seed, options.Faults, summary.Messages, time.Since(began).Round(time.Second), summary.Events)
	fmt.Printf("Acknowledgements were checked %d times. The slowest recovery took %v.\n",
		summary.Checks, summary.SlowestRecovery.Round(100*time.Millisecond))
	for _, name := range slices.Sorted(maps.Keys(summary.Faults)) {
		fmt.Printf("%4d %s\n", summary.Faults[name], name)
	}
	return os.RemoveAll(options.Dir)
}

// catchMutant fails unless the checker finds fault with a build that acknowledges before storing.
func catchMutant(ctx context.Context, options chaos.Options) (err error) {
	if options.Dir, err = os.MkdirTemp("", "triggerd-mutant-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(options.Dir)) }()
	if options.Binary, err = buildMutant(ctx, options.Dir); err != nil {
		return err
	}
	options.Faults, options.Messages, options.Only = 8, 40_000, []string{"kill", "store-refuses"}
	_, err = chaos.Run(ctx, options)
	if !errors.Is(err, chaos.ErrBroken) || !strings.Contains(err.Error(), "acknowledged") {
		return errors.Join(errors.New("a build that acknowledges before storing was not caught"), err)
	}
	fmt.Printf("A build that acknowledges before storing is caught: %v\n", err)
	return nil
}
