package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"
)

const (
	lookEvery = 5 * time.Millisecond
	// warmUp is the share of the work that the steady rate leaves out.
	warmUp = 0.1
	// shortRun is a steady period too brief to trust.
	shortRun = time.Second
)

// A sample is what one run measured.
type sample struct {
	count int // of the messages
	// rate is in messages a second, over the steady period.
	rate   float64
	steady time.Duration
	// startup runs from the start of the process until the first message counts.
	startup time.Duration
	peakMB  float64
	// p99 is a latency, for the sides that measure one.
	p99 time.Duration
}

func (s sample) String() string {
	return fmt.Sprintf("%.1fk/s for %.2fs, start-up %.2fs, peak %.0f MB",
		s.rate/1000, s.steady.Seconds(), s.startup.Seconds(), s.peakMB)
}

// A counter says how many messages count so far.
type counter func(context.Context) (int, error)

// A reading is a count, and how long after the start it was first seen.
type reading struct {
	at    time.Duration
	count int
}

// observe runs a process that must finish total messages and exit, and times it from outside. Every side is measured
// by this one function. The process's log goes to dir.
func observe(ctx context.Context, cmd *exec.Cmd, dir string, total int, count counter) (_ sample, err error) {
	log, err := os.Create(filepath.Join(dir, "log"))
	if err != nil {
		return sample{}, err
	}
	defer func() { err = errors.Join(err, log.Close()) }()
	cmd.Stderr = log

	began := time.Now()
	if err := cmd.Start(); err != nil {
		return sample{}, err
	}
	var exitErr error
	exited := make(chan struct{})
	go func() {
		defer close(exited)
		exitErr = cmd.Wait()
	}()
	readings, err := watch(ctx, began, exited, total, count)
	if err != nil {
		_ = cmd.Process.Kill() // It may have exited already.
	}
	<-exited
	if err := cmp.Or(context.Cause(ctx), errors.Join(err, exitErr)); err != nil {
		text, _ := os.ReadFile(log.Name())
		return sample{}, fmt.Errorf("%w\n%s", err, text[max(0, len(text)-2000):])
	}
	s := summarise(readings)
	s.count = total
	s.peakMB = float64(peakRSS(cmd.ProcessState)) / 1e6
	return s, nil
}

// watch notes each rise of the count until it reaches total.
func watch(ctx context.Context, began time.Time, exited <-chan struct{}, total int, count counter) ([]reading, error) {
	tick := time.NewTicker(lookEvery)
	defer tick.Stop()
	var readings []reading
	for last, over := 0, false; last < total; {
		if over {
			return nil, fmt.Errorf("the process exited after %d of %d messages", last, total)
		}
		select {
		case <-tick.C:
		case <-exited:
			over = true
		}
		now, err := count(ctx)
		if err != nil {
			return nil, err
		}
		if now > last {
			last, readings = now, append(readings, reading{time.Since(began), now})
		}
	}
	return readings, nil
}

// summarise takes the rate from the end of the warm-up. A run that ends within one reading of that is taken whole.
func summarise(readings []reading) sample {
	last := readings[len(readings)-1]
	from := readings[slices.IndexFunc(readings, func(r reading) bool {
		return float64(r.count) >= warmUp*float64(last.count)
	})]
	if from == last {
		from = reading{}
	}
	steady := last.at - from.at
	return sample{rate: float64(last.count-from.count) / steady.Seconds(), steady: steady, startup: readings[0].at}
}
