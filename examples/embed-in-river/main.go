// Command embed-in-river is a scheduler that makes one River job for each event, in the event's own transaction. Its
// users keep their triggers in the table rules, and may change them while it runs.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver/riverpgxv5"
	"github.com/riverqueue/river/rivermigrate"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/postgres"
	"github.com/triggerd/triggerd/producer/file"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
	"github.com/triggerd/triggerd/triggers/silence"
)

// alert is the arguments of a job.
type alert struct {
	Event   persist.ID      `json:"event"`
	Trigger string          `json:"trigger"`
	Key     string          `json:"key"`
	Data    json.RawMessage `json:"data"`
}

func (alert) Kind() string { return "alert" }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	pool := must(pgxpool.New(ctx, os.Getenv("DATABASE_URL")))
	defer pool.Close()
	must(must(rivermigrate.New(riverpgxv5.New(pool), nil)).Migrate(ctx, rivermigrate.DirectionUp, nil))
	must(pool.Exec(ctx, `CREATE TABLE IF NOT EXISTS rules (
		name text PRIMARY KEY, condition text NOT NULL, paused boolean NOT NULL DEFAULT false)`))

	workers := river.NewWorkers()
	river.AddWorker(workers, river.WorkFunc(func(_ context.Context, job *river.Job[alert]) error {
		_, err := fmt.Printf("%s: %s %s\n", job.Args.Trigger, job.Args.Key, job.Args.Data)
		return err
	}))
	queues := map[string]river.QueueConfig{river.QueueDefault: {MaxWorkers: 10}}
	jobs := must(river.NewClient(riverpgxv5.New(pool), &river.Config{Workers: workers, Queues: queues}))

	// The jobs commit with their events, the triggers' state and the parked messages, or none of them does.
	enqueue := func(ctx context.Context, tx pgx.Tx, events []persist.Event) error {
		params := make([]river.InsertManyParams, len(events))
		for i, event := range events {
			params[i].Args = alert{event.ID, event.Trigger, string(event.Key), event.Data}
		}
		_, err := jobs.InsertManyTx(ctx, tx, params)
		return err
	}
	store := must(postgres.OpenPool(ctx, pool, postgres.PoolOptions{OnAppend: enqueue}))

	offline := must(silence.New(silence.Config{Key: "body.device", After: 5 * time.Second}))
	runner := must(triggers.NewRunner(triggers.Config{
		Store: store,
		Streams: map[string]triggers.Stream{"readings": {
			Open:     file.Opener(file.Config{Path: "readings.jsonl", Checkpoints: store}),
			Triggers: map[string]triggers.Trigger{"offline": offline},
		}},
	}))
	applied := map[string]rule{}
	check(applyRules(ctx, pool, runner, applied)) // before the first message is read, or the rules would miss it
	go func() {
		for range time.Tick(time.Second) {
			if err := applyRules(ctx, pool, runner, applied); err != nil {
				log.Print(err)
			}
		}
	}()
	go persist.Retain(ctx, store, persist.RetentionOptions{})
	check(jobs.Start(ctx))
	check(runner.Run(ctx))
	<-jobs.Stopped()
}

// A rule is a row of the table rules.
type rule struct {
	Name, Condition string
	Paused          bool
}

// applyRules gives the runner each rule that is new or has changed.
func applyRules(ctx context.Context, pool *pgxpool.Pool, runner *triggers.Runner, applied map[string]rule) error {
	rows, _ := pool.Query(ctx, "SELECT name, condition, paused FROM rules") // CollectRows returns its error.
	rules, err := pgx.CollectRows(rows, pgx.RowToStructByPos[rule])
	for _, r := range rules {
		if r == applied[r.Name] {
			continue
		}
		trigger, mistake := match.New(match.Config{When: r.Condition, MaxSteps: 10_000})
		if mistake == nil {
			mistake = runner.Apply(triggers.Change{Name: r.Name, Stream: "readings", Trigger: trigger})
		}
		switch {
		case mistake != nil:
			log.Printf("rule %s is not applied: %v", r.Name, mistake)
		case r.Paused:
			err = runner.Pause(ctx, r.Name)
		default:
			err = runner.Resume(ctx, r.Name)
		}
		if err != nil {
			return err
		}
		applied[r.Name] = r
	}
	return err
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}
