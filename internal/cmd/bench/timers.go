package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"
)

// The single triggers of the rows about state. None fires during its run, apart from the heartbeat.
const (
	matchNothing    = "when: body.amount < 0"
	silenceByTenant = "silence: {key: body.tenant, after: 1d}"
	silenceByOrder  = "silence: {key: key, after: 1d}"
	beatByOrder     = "heartbeat: {key: key, start: body.amount > 0, every: 5s}"

	beatPeriod = 5 * time.Second
	beatRounds = 4
)

// A restart is a daemon that starts with state for a number of keys, and has nothing to read. Its rate is in keys.
type restart struct{ keys int }

func (r restart) String() string { return fmt.Sprintf("triggerd restoring %d keys", r.keys) }

func (r restart) run(ctx context.Context, l *lab, dir string) (sample, error) {
	first := daemon{workload: workload{Messages: r.keys, Triggers: 1, Mix: allFire}, only: silenceByOrder}
	if _, err := first.run(ctx, l, dir); err != nil {
		return sample{}, err
	}
	began := time.Now()
	again := l.triggerdIn(ctx, dir, "run", "--drain")
	if output, err := again.CombinedOutput(); err != nil {
		return sample{}, fmt.Errorf("%w\n%s", err, output)
	}
	took := time.Since(began)
	return sample{
		rate: float64(r.keys) / took.Seconds(), steady: took, startup: took,
		peakMB: float64(peakRSS(again.ProcessState)) / 1e6,
	}, nil
}

// beating is a daemon with a number of open heartbeat sessions. They all start as fast as it can read, so their beats
// come in bursts. A beat's lateness runs from when it was due until the daemon has stored and printed it.
type beating struct{ sessions int }

func (b beating) String() string { return fmt.Sprintf("triggerd with %d sessions beating", b.sessions) }

func (b beating) run(ctx context.Context, l *lab, dir string) (sample, error) {
	d := daemon{workload: workload{Messages: b.sessions, Triggers: 1, Mix: allFire}, only: beatByOrder}
	if _, err := d.prepare(ctx, l, dir); err != nil {
		return sample{}, err
	}
	cmd := l.triggerdIn(ctx, dir, "run", "--print")
	cmd.Env = append(cmd.Env, "TRIGGERD_HTTP__LISTEN=127.0.0.1:0")
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return sample{}, err
	}

	// Lines are parsed afterwards, so that the reader takes little of the machine.
	type arrival struct {
		line []byte
		at   time.Time
	}
	want := b.sessions * (1 + beatRounds)
	arrivals := make([]arrival, 0, want)
	for lines := bufio.NewScanner(stdout); len(arrivals) < want && lines.Scan(); {
		arrivals = append(arrivals, arrival{slices.Clone(lines.Bytes()), time.Now()})
	}
	_ = cmd.Process.Signal(os.Kill) // It may have exited already.
	_ = cmd.Wait()
	if len(arrivals) < want {
		return sample{}, fmt.Errorf("got %d of %d events", len(arrivals), want)
	}

	var lateness []time.Duration
	beats := map[string]int{}
	for _, a := range arrivals {
		var event struct {
			Key  string
			Time time.Time
			Data struct {
				Phase    string
				Duration int64 `json:"duration_ms"`
			}
		}
		if err := json.Unmarshal(a.line, &event); err != nil {
			return sample{}, err
		}
		if event.Data.Phase == "beat" {
			beats[event.Key]++
			started := event.Time.Add(-time.Duration(event.Data.Duration) * time.Millisecond)
			lateness = append(lateness, a.at.Sub(started.Add(time.Duration(beats[event.Key])*beatPeriod)))
		}
	}
	if len(lateness) == 0 {
		return sample{}, errors.New("no session beat")
	}
	slices.Sort(lateness)
	steady := arrivals[want-1].at.Sub(arrivals[0].at)
	// The peak RSS is left out: a child's starts at its parent's, and this process now holds every line.
	return sample{rate: float64(want) / steady.Seconds(), steady: steady, p99: lateness[len(lateness)*99/100]}, nil
}
