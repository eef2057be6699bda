package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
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
	// cpu is the process's CPU time for a message over the steady period, in microseconds. It is zero outside Linux.
	cpu float64
	// p99 and median are latencies, for the sides that measure one.
	p99, median time.Duration
	// pause is the longest time with nothing stored, for the sides that measure that.
	pause time.Duration
}

func (s sample) String() string {
	switch {
	case s.pause > 0:
		return fmt.Sprintf("longest pause %.2fs", s.pause.Seconds())
	case s.p99 > 0 && s.median > 0:
		return fmt.Sprintf("median %v, p99 %v", s.median.Round(time.Microsecond), s.p99.Round(time.Microsecond))
	}
	return fmt.Sprintf("%.1fk/s for %.2fs, %.2f µs of CPU each, start-up %.2fs, peak %.0f MB",
		s.rate/1000, s.steady.Seconds(), s.cpu, s.startup.Seconds(), s.peakMB)
}

// A counter says how many messages count so far.
type counter func(context.Context) (int, error)

// A reading is a count, and how long after the start it was first seen.
type reading struct {
	at    time.Duration
	count int
	cpu   time.Duration // the process's by then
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
	readings, err := watch(ctx, began, exited, total, count, func() time.Duration {
		select {
		case <-exited:
			return cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
		default:
			return cpuTimeOf(cmd.Process.Pid)
		}
	})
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
func watch(
	ctx context.Context, began time.Time, exited <-chan struct{}, total int, count counter, cpu func() time.Duration,
) ([]reading, error) {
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
			last, readings = now, append(readings, reading{time.Since(began), now, cpu()})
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
	messages := float64(last.count - from.count)
	return sample{
		rate: messages / steady.Seconds(), steady: steady, startup: readings[0].at,
		cpu: float64(max(last.cpu-from.cpu, 0).Microseconds()) / messages,
	}
}

// cpuTimeOf returns zero where there is no /proc.
func cpuTimeOf(pid int) (total time.Duration) {
	const tick = 10 * time.Millisecond
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	// The fields are counted from the end of the program's name, which may have spaces.
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	for _, field := range fields[min(11, len(fields)):min(13, len(fields))] {
		ticks, _ := strconv.Atoi(field)
		total += time.Duration(ticks) * tick
	}
	return total
}
