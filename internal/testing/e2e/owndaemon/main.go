// Command owndaemon is a user's daemon for the end-to-end tests, with a kind of each role.
package main

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/triggerd/triggerd/daemon/bare"
	"github.com/triggerd/triggerd/daemon/builtin"
	"github.com/triggerd/triggerd/daemon/builtin/kafka"
	"github.com/triggerd/triggerd/daemon/builtin/postgres"
	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/handler"
	"github.com/triggerd/triggerd/sink/task"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

func main() {
	all := []kind.Kind{
		postgres.Store(), kafka.Source(), builtin.FileSource(),
		kind.Sink("jobs", func() kind.SinkSettings { return new(jobs) }),
		kind.Task("echo", func() kind.TaskSettings { return new(echo) }),
		kind.Trigger("above", "Fires for a large n.", func() kind.TriggerSettings { return new(above) }),
		kind.Clock("once", "Fires once.", func() kind.ClockSettings { return new(once) }),
	}
	if name := os.Getenv("EXTRA_SINK"); name != "" {
		all = append(all, kind.Sink(name, nil))
	}
	os.Exit(bare.Main(all...))
}

// jobs inserts a row for each event, exactly once. While a file called "hold" exists, it then waits in its transaction.
type jobs struct {
	Batch int64 `key:"batch"`
}

func (s *jobs) Sink(env kind.SinkEnvironment) (sink.Sink, error) {
	env.Logger.Info("the jobs sink is built")
	return handler.ExactlyOnce(env.Store, func(ctx context.Context, tx persist.Tx, event persist.Event) error {
		const insert = "INSERT INTO jobs VALUES (CAST(CAST($1 AS text) AS int), $2, $3)"
		if _, err := tx.ExecContext(ctx, insert, string(event.Data), s.Batch, os.Getenv("NODE")); err != nil {
			return err
		}
		for logged := false; ; logged = true {
			if _, err := os.Stat(filepath.Join(env.Dir, "hold")); errors.Is(err, fs.ErrNotExist) {
				return nil
			}
			if !logged {
				env.Logger.Info("holding a transaction")
			}
			if err := retry.Sleep(ctx, 10*time.Millisecond); err != nil {
				return err
			}
		}
	}), nil
}

type echo struct {
	Text string `key:"text,required"`
}

func (s *echo) Task(kind.SinkEnvironment) (task.Config, error) {
	return task.Config{
		Command: []string{"echo", s.Text},
		OnTask: func(_ context.Context, result task.Result) ([]sink.Output, error) {
			return []sink.Output{{Data: result.Stdout}}, nil
		},
	}, nil
}

type above struct {
	Limit float64 `key:"limit,required"`
}

func (s *above) Trigger(env kind.TriggerEnvironment) (triggers.Trigger, error) {
	return match.New(match.Config{
		When: "body.n > " + strconv.FormatFloat(s.Limit, 'f', 1, 64), Emit: env.Emit, MaxSteps: env.MaxSteps,
	})
}

type once struct {
	After time.Duration `key:"after,required"`
}

var _ triggers.Starter = once{}

func (s *once) Clock(kind.TriggerEnvironment) (triggers.Timed, error) { return *s, nil }

func (once) StateOptions() triggers.StateOptions { return triggers.StateOptions{} }

func (s once) Start(_ context.Context, call *triggers.Call) error {
	if _, started := call.Load("timer"); !started {
		call.Save("timer", triggers.State{Value: []byte("set"), Timer: call.Now().Add(s.After)})
	}
	return nil
}

func (once) HandleTimer(_ context.Context, call *triggers.Call, _ triggers.Timer) error {
	call.Fire(triggers.Event{Data: []byte(`"now"`)})
	return nil
}
