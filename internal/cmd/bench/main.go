// Bench measures the triggerd binary against baselines. Speeds swing from run to run on shared machines, so each
// figure is the median of several pairs of runs taken back to back, and most are ratios.
//
//	go build -o bin/triggerd ./cmd/triggerd && go run ./internal/cmd/bench -triggerd bin/triggerd
//
// A missed target is reported and is no failure. A run that stores the wrong number of events is one.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

type options struct {
	triggerd         string
	peers            map[string]string // paths, by the flag that gave each
	rows             []row
	pairs            int
	messages, events int
	keys, triggers   int
	timeout          time.Duration
	apache, keep     bool
}

func main() {
	if isChild() {
		os.Exit(runChild())
	}
	opts, err := parse(os.Args[1:])
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err = run(ctx, opts, os.Stdout, os.Stderr)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func parse(args []string) (options, error) {
	var all []string
	for _, r := range rows {
		all = append(all, r.name)
	}
	opts := options{peers: map[string]string{}}
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	triggerd := flags.String("triggerd", "", "`path` of the binary to measure")
	against := flags.String("against", "", "`path` of another build of triggerd, to be every row's baseline")
	names := flags.String("rows", strings.Join(all, ","),
		"rows to measure, separated by commas; ruler stands for every ruler- row, and so on")
	for name, usage := range map[string]string{
		"bento":   "`path` of a Bento binary with kafka_franz and sql_insert, for the peer rows",
		"ruler":   "`folder` with the jars of Event Ruler 2 and its dependencies, for the ruler rows",
		"quamina": "`path` of a build of internal/cmd/bench/quamina, for the quamina rows",
	} {
		flags.Func(name, usage, func(path string) (err error) {
			if strings.ContainsRune(path, filepath.Separator) || name == "ruler" { // a bare name is looked for on the PATH
				path, err = filepath.Abs(path)
			}
			opts.peers[name] = path
			return err
		})
	}
	flags.IntVar(&opts.pairs, "pairs", 5, "pairs of runs for each row")
	flags.IntVar(&opts.messages, "messages", 4_000_000, "messages in a run where 1% fire; kfake holds them in memory")
	flags.IntVar(&opts.events, "events", 500_000, "messages in a run where all fire")
	flags.IntVar(&opts.keys, "keys", 1_000_000, "keys that have state; a tenth as many sessions beat")
	flags.IntVar(&opts.triggers, "triggers", 100_000, "triggers in the rows flat and changes")
	flags.DurationVar(&opts.timeout, "timeout", 5*time.Minute, "limit on one run")
	flags.BoolVar(&opts.apache, "apache", false, "read from Apache Kafka in place of kfake")
	flags.BoolVar(&opts.keep, "keep", false, "keep the work folder, with each run's configuration, log and store")
	errs := []error{flags.Parse(args)}

	for name := range strings.SplitSeq(*names, ",") {
		if named := rowsNamed(strings.TrimSpace(name)); named != nil {
			opts.rows = append(opts.rows, named...)
		} else {
			errs = append(errs, fmt.Errorf("no row is named %q: choose from %s", name, strings.Join(all, ", ")))
		}
	}
	if flags.NArg() > 0 {
		errs = append(errs, fmt.Errorf("unexpected argument %q", flags.Arg(0)))
	}
	if opts.pairs < 1 || min(opts.messages, opts.events, opts.keys, opts.triggers) < 10 {
		errs = append(errs, errors.New("-pairs must be at least 1, and the other numbers at least 10"))
	}
	var err error
	opts.triggerd, err = findBinary("-triggerd", *triggerd)
	errs = append(errs, err)
	if *against != "" {
		path, err := findBinary("-against", *against)
		errs = append(errs, err)
		for i, r := range opts.rows {
			opts.rows[i] = r.against(path)
		}
	}
	return opts, errors.Join(errs...)
}

func findBinary(flag, given string) (string, error) {
	path, err := filepath.Abs(given)
	if err == nil {
		path, err = exec.LookPath(path)
	}
	if err != nil {
		return "", fmt.Errorf("%s must give the path of a binary: %w", flag, err)
	}
	return path, nil
}

// run prints the rows that it could measure, and returns the errors of the rest.
func run(ctx context.Context, opts options, out, progress io.Writer) (err error) {
	dir, err := os.MkdirTemp("", "triggerd-bench-")
	if err != nil {
		return err
	}
	if opts.keep {
		_, _ = fmt.Fprintln(progress, "work folder:", dir)
	} else {
		defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	}

	var results []result
	for _, r := range opts.rows {
		if r.needs != "" && opts.peers[r.needs] == "" {
			_, _ = fmt.Fprintf(progress, "%s is left out, as -%s is not given\n", r.name, r.needs)
			continue
		}
		pairs, rowErr := measureRow(ctx, newLab(ctx, opts, dir), r, progress)
		if rowErr != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", r.name, rowErr))
		} else {
			results = append(results, result{r, pairs})
		}
		if ctx.Err() != nil {
			break
		}
	}
	_, printErr := io.WriteString(out, report(opts, results))
	return errors.Join(err, printErr)
}

func measureRow(ctx context.Context, l *lab, r row, progress io.Writer) (pairs []pair, err error) {
	defer func() { err = errors.Join(err, l.close()) }()
	subject, baseline := r.sides(l.options)
	for i := range l.pairs {
		var p pair
		turns := []struct {
			side side
			into *sample
		}{{baseline, &p.baseline}, {subject, &p.subject}}
		// Swapping the order keeps a drift in the machine's speed from favouring either side.
		if i%2 == 1 {
			slices.Reverse(turns)
		}
		for _, turn := range turns {
			if *turn.into, err = l.measure(ctx, r.name, turn.side); err != nil {
				return nil, fmt.Errorf("%s: %w", turn.side, err)
			}
			_, _ = fmt.Fprintf(progress, "%s %d/%d: %s: %s\n", r.name, i+1, l.pairs, turn.side, turn.into)
		}
		pairs = append(pairs, p)
	}
	return pairs, nil
}
