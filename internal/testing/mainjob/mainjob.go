// Package mainjob runs triggerd's main job from outside, for `make demo` and for tests: 50 triggers read one Kafka
// topic while the daemon is killed several times. It then checks that every event is stored once, and that every
// offset is committed.
package mainjob

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
)

const partitions = 8

// Options describe a run.
type Options struct {
	// Binary is the absolute path of triggerd, and Dir an empty folder for its configuration and log.
	Binary, Dir string
	// Broker is the address of a cluster that lacks Topic, which also names the consumer group.
	Broker, Topic string
	// SessionTimeout is how long the group waits for a killed daemon.
	SessionTimeout time.Duration
	// Store is the value of the configuration's key of that name.
	Store           string
	Messages, Kills int
	Progress        io.Writer
}

// A Summary is what a run did.
type Summary struct {
	Events int
	// Interruptions counts the kills that left messages uncommitted.
	Interruptions int
}

type job struct {
	Options
	client *kgo.Client
	admin  *kadm.Client
	log    *os.File
}

// Run returns an error if an event is missing or repeated, or an offset is not committed.
func Run(ctx context.Context, options Options) (summary Summary, err error) {
	j := &job{Options: options}
	if j.log, err = os.Create(filepath.Join(j.Dir, "triggerd.log")); err != nil {
		return summary, err
	}
	defer func() { err = errors.Join(err, j.log.Close()) }()
	j.client, err = kgo.NewClient(kgo.SeedBrokers(j.Broker), kgo.DefaultProduceTopic(j.Topic), kgo.DisableClientMetrics(),
		kgo.MetadataMinAge(100*time.Millisecond))
	if err != nil {
		return summary, err
	}
	defer j.client.Close()
	j.admin = kadm.NewClient(j.client)
	if _, err := j.admin.CreateTopic(ctx, partitions, -1, nil, j.Topic); err != nil {
		return summary, fmt.Errorf("create topic %s: %w", j.Topic, err)
	}
	if err := os.WriteFile(filepath.Join(j.Dir, "triggerd.yaml"), j.configuration(), 0o600); err != nil {
		return summary, err
	}

	for round := range j.Kills {
		interrupted, err := j.round(ctx, j.Messages*round/j.Kills, j.Messages*(round+1)/j.Kills)
		if err != nil {
			return summary, err
		}
		if interrupted {
			summary.Interruptions++
		}
	}
	j.say("Running triggerd until it has read the rest.")
	if err := j.triggerd(ctx, "run", "--drain").Run(); err != nil {
		return summary, j.explain("run --drain", err)
	}
	summary.Events, err = j.check(ctx)
	return summary, err
}

func (j *job) say(format string, args ...any) { _, _ = fmt.Fprintf(j.Progress, format+"\n", args...) }

// round publishes some orders, and kills a daemon that is working on them.
func (j *job) round(ctx context.Context, from, to int) (interrupted bool, err error) {
	var records []*kgo.Record
	for id := from; id < to; id++ {
		records = append(records, orderWith(id).record())
	}
	if err := j.client.ProduceSync(ctx, records...).FirstErr(); err != nil {
		return false, fmt.Errorf("publish orders: %w", err)
	}
	// Nine orders in ten fire, so the daemon is about halfway through when it has stored this many events.
	if err := j.runAndKill(ctx, (to-from)/2); err != nil {
		return false, err
	}
	committed, err := j.committed(ctx)
	j.say("Killed triggerd with %d orders published and %d committed.", to, committed)
	return committed < to, err
}

// runAndKill kills the daemon once it has printed that many new events.
func (j *job) runAndKill(ctx context.Context, events int) error {
	daemon := j.triggerd(ctx, "run", "--print")
	output, err := daemon.StdoutPipe()
	if err != nil {
		return err
	}
	if err := daemon.Start(); err != nil {
		return err
	}
	printed := 0
	for lines := bufio.NewScanner(output); printed < events && lines.Scan(); {
		printed++
	}
	_ = daemon.Process.Kill() // It fails only if the daemon has exited, which the count shows.
	err = daemon.Wait()
	if printed < events {
		return j.explain("run", errors.Join(errors.New("it ended too soon"), err, ctx.Err()))
	}
	return nil
}

// triggerd returns a command that no variable of the caller's can move off its configuration.
func (j *job) triggerd(ctx context.Context, args ...string) *exec.Cmd {
	command := exec.CommandContext(ctx, j.Binary, args...)
	command.Dir, command.Stderr = j.Dir, j.log
	command.Env = slices.DeleteFunc(command.Environ(), func(v string) bool { return strings.HasPrefix(v, "TRIGGERD_") })
	command.Env = append(command.Env, "TRIGGERD_HTTP__LISTEN=127.0.0.1:0", "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	return command
}

// explain adds the end of the daemon's log to its failure.
func (j *job) explain(command string, err error) error {
	log, _ := os.ReadFile(j.log.Name()) // A log that cannot be read is shown as empty.
	return fmt.Errorf("triggerd %s: %w\n%s", command, err, log[max(len(log)-4000, 0):])
}

// committed counts the orders that the group has committed.
func (j *job) committed(ctx context.Context) (count int, err error) {
	commits, err := j.admin.FetchOffsets(ctx, j.Topic)
	for _, commit := range commits[j.Topic] {
		count += int(max(commit.At, 0))
	}
	return count, err
}

// check compares the store and the group with what was published, and returns the number of events.
func (j *job) check(ctx context.Context) (events int, err error) {
	committed, err := j.committed(ctx)
	if err != nil {
		return 0, err
	}
	if committed != j.Messages {
		return 0, fmt.Errorf("%d of %d orders are committed", committed, j.Messages)
	}
	listed, err := j.triggerd(ctx, "events").Output()
	if err != nil {
		return 0, j.explain("events", err)
	}
	first, _, _ := bytes.Cut(listed, []byte("\n"))
	j.say("The first event in the store is:\n%s", first)
	return compareEvents(listed, j.Messages)
}
