package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
)

// additions is how many triggers are added, one at a time.
const additions = 200

var changesRow = row{
	name:  "changes",
	sides: func(o options) (side, side) { return adding{o.triggers}, adding{10} },
	figures: []figure{
		{
			name: "median time", format: "%.2fx", tuned: 1.5, lowerIsBetter: true,
			of: func(p pair) float64 { return p.subject.median.Seconds() / p.baseline.median.Seconds() },
		},
		{name: "beside many", format: "%.1f ms", of: func(p pair) float64 { return p.subject.median.Seconds() * 1000 }},
		{name: "beside 10", format: "%.1f ms", of: func(p pair) float64 { return p.baseline.median.Seconds() * 1000 }},
		{name: "mean rate", format: "%.2fx", of: func(p pair) float64 { return p.subject.rate / p.baseline.rate }},
	},
}

// adding is the daemon taking triggers through its API, beside so many that it runs already. Half of those are in its
// file and half are stored, and all have the same sink. Each answer waits until the new trigger runs.
type adding struct{ beside int }

func (a adding) String() string {
	return fmt.Sprintf("triggerd on SQLite, adding %d triggers beside %d", additions, a.beside)
}

func definitionOf(k int) string {
	return fmt.Sprintf("{stream: orders, to: log, when: %q}", workload{}.condition(k))
}

func (a adding) prepare(ctx context.Context, l *lab, dir string) error {
	files := map[string][]byte{
		"triggerd.yaml": []byte("streams: {orders: {file: {path: in}}}\nsinks: {log: {file: {path: out}}}\ntriggers:\n"),
		"stored.yaml":   []byte("triggers:\n"), "in": nil,
	}
	for k := range a.beside {
		name := []string{"triggerd.yaml", "stored.yaml"}[k%2]
		files[name] = fmt.Appendf(files[name], "  %s: %s\n", triggerName(k), definitionOf(k))
	}
	for name, content := range files {
		if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
			return err
		}
	}
	if output, err := l.triggerdIn(ctx, dir, "trigger", "apply", "stored.yaml").CombinedOutput(); err != nil {
		return fmt.Errorf("trigger apply: %w\n%.2000s", err, output)
	}
	return nil
}

func (a adding) run(ctx context.Context, l *lab, dir string) (_ sample, err error) {
	if err := a.prepare(ctx, l, dir); err != nil {
		return sample{}, err
	}
	log, err := os.Create(filepath.Join(dir, "log"))
	if err != nil {
		return sample{}, err
	}
	cmd := l.triggerdIn(ctx, dir, "run")
	cmd.Env, cmd.Stderr = append(cmd.Env, "TRIGGERD_HTTP__LISTEN=127.0.0.1:0"), log
	began := time.Now()
	if err := errors.Join(cmd.Start(), log.Close()); err != nil {
		return sample{}, err
	}
	s, err := a.addAll(ctx, dir)
	err = errors.Join(err, cmd.Process.Signal(syscall.SIGTERM), cmd.Wait())
	s.startup, s.peakMB = time.Since(began)-s.steady, float64(peakRSS(cmd.ProcessState))/1e6
	return s, err
}

func (a adding) addAll(ctx context.Context, dir string) (sample, error) {
	defer http.DefaultClient.CloseIdleConnections()
	address, err := awaitConnected(ctx, dir)
	if err != nil {
		return sample{}, err
	}
	var times []time.Duration
	var total time.Duration
	for k := a.beside; k < a.beside+additions; k++ {
		began := time.Now()
		if err := create(ctx, "http://"+address+"/v1/triggers/"+triggerName(k), definitionOf(k)); err != nil {
			return sample{}, err
		}
		times = append(times, time.Since(began))
		total += times[len(times)-1]
	}
	return sample{count: additions, rate: additions / total.Seconds(), steady: total, median: median(times)}, nil
}

// awaitConnected returns the daemon's address, once it reads its stream.
func awaitConnected(ctx context.Context, dir string) (string, error) {
	for {
		log, _ := os.ReadFile(filepath.Join(dir, "log"))
		if found := listening.FindSubmatch(log); found != nil && strings.Contains(string(log), "stream is connected") {
			return string(found[1]), nil
		}
		if err := retry.Sleep(ctx, 100*time.Millisecond); err != nil {
			return "", fmt.Errorf("%w\n%.2000s", err, log)
		}
	}
}

func create(ctx context.Context, url, definition string) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodPut, url, strings.NewReader(definition))
	if err != nil {
		return err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	answer, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusCreated {
		err = fmt.Errorf("PUT %s: %s: %s", url, response.Status, answer)
	}
	return errors.Join(err, response.Body.Close())
}
