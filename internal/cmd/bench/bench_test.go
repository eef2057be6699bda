package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/sqstest"
	"github.com/triggerd/triggerd/internal/testing/testserver"
)

func TestMain(m *testing.M) {
	if isChild() {
		os.Exit(runChild())
	}
	goleak.VerifyTestMain(m)
}

func TestWorkloadsFireWhatTheyPromise(t *testing.T) {
	for mix, wantWatched := range map[mix]int{fewWatched: 201, fewLarge: 20_001, allFire: 20_001} {
		w := workload{Messages: 20_001, Triggers: 10, Mix: mix}
		watched, fired := 0, 0
		triggers, lanes := map[int]bool{}, map[int32]bool{}
		for o := range w.orders() {
			var body struct {
				Tenant, Type string
				Amount       int
			}
			if err := json.Unmarshal(o.body, &body); err != nil || len(o.body) != bodyBytes ||
				body.Tenant != fmt.Sprint("t", o.tenant) || body.Type != "order.created" {
				t.Fatalf("%s: bad body %s: %v", mix, o.body, err)
			}
			if o.tenant < w.Triggers {
				watched++
			}
			if o.tenant < w.Triggers && body.Amount > 10 {
				fired++
				triggers[o.tenant], lanes[o.partition] = true, true
			}
		}
		if watched != wantWatched || fired != w.events() || len(triggers) != w.Triggers || len(lanes) != partitions {
			t.Errorf("%s: %d watched and %d fired, over %d triggers and %d partitions; want %d and %d, over all",
				mix, watched, fired, len(triggers), len(lanes), wantWatched, w.events())
		}
	}
}

func TestSteadyRateLeavesOutStartUpAndWarmUp(t *testing.T) {
	got := summarise([]reading{
		{3 * time.Second, 1, 0}, {5 * time.Second, 200, time.Second}, {7 * time.Second, 1000, 3 * time.Second},
	})
	if want := (sample{rate: 400, steady: 2 * time.Second, startup: 3 * time.Second, cpu: 2500}); got != want {
		t.Errorf("got %v, want %v", got, want)
	}
	if got := summarise([]reading{{2 * time.Second, 1000, 0}}); got.rate != 500 {
		t.Errorf("a single reading gave %v, want the whole run's rate", got)
	}
}

func TestReportHoldsTheMedianOfRatiosAgainstTargets(t *testing.T) {
	var pairs []pair
	for _, p := range [][2]float64{{10, 100}, {300, 1000}, {180, 200}} {
		pairs = append(pairs, pair{sample{rate: p[0], peakMB: 300}, sample{rate: p[1], peakMB: 280}})
	}
	isMemory := func(r row) bool { return r.name == "memory" }
	results := []result{{rows[0], pairs}, {rows[slices.IndexFunc(rows, isMemory)], pairs}}
	text := strings.Join(strings.Fields(report(options{}, results)), " ")
	for _, want := range []string{
		"selective speed 0.30x 0.10x to 0.90x met (at least 0.25x) MISSED (at least 0.75x)",
		"memory peak RSS 300 MB 300 MB to 300 MB met (at most 400 MB) MISSED (at most 250 MB)",
		"memory at 10x backlog 1.07x 1.07x to 1.07x - met (at most 1.20x)",
		"Too short",
	} {
		if !strings.Contains(text, want) {
			t.Errorf("the report lacks %q:\n%s", want, text)
		}
	}
}

func TestBaselinesRun(t *testing.T) {
	testserver.Require(t, pgtest.Program("initdb"), pgtest.InstallHint)
	w := workload{Messages: 6000, Triggers: 10, Mix: allFire}
	baselines := row{name: "baselines", figures: speed(0, 0), sides: func(options) (side, side) {
		return bareInsert{w}, bareConsumer{workload{Messages: 6000, Triggers: 10, Mix: allFire, Avro: true}}
	}}
	others := row{name: "others", figures: speed(0, 0), sides: func(options) (side, side) {
		return paced{workload: workload{Messages: 100, Triggers: 1, Mix: allFire}, bare: true},
			plainLoop{workload{Messages: 1000, Triggers: 100, Mix: ranges}}
	}}
	share := row{name: "share", figures: speed(0, 0), sides: func(options) (side, side) {
		return shareConsumer{w, sourceRole}, shareConsumer{w, shareRole}
	}}
	var out strings.Builder
	opts := options{rows: []row{baselines, others, share}, pairs: 1, timeout: time.Minute}
	if err := run(t.Context(), opts, &out, io.Discard); err != nil {
		t.Fatal(err)
	}
	if !strings.Contains(out.String(), "bare PostgreSQL insert") || strings.Contains(out.String(), " 0.0k") {
		t.Errorf("want a rate for each side:\n%s", &out)
	}
}

func TestTheSQSRowRuns(t *testing.T) {
	testserver.Require(t, sqstest.Program(), testserver.InstallHint)
	sqs := rows[slices.IndexFunc(rows, func(r row) bool { return r.name == "sqs" })]
	var out strings.Builder
	opts := options{rows: []row{sqs}, pairs: 1, events: 10_000, timeout: time.Minute}
	if err := run(t.Context(), opts, &out, io.Discard); err != nil || !strings.Contains(out.String(), "AWS SDK") {
		t.Errorf("got error %v, and the report:\n%s", err, &out)
	}
}

func TestDaemonThatDoesNotDoTheWorkFailsTheRow(t *testing.T) {
	impostor := filepath.Join(t.TempDir(), "triggerd")
	if err := os.WriteFile(impostor, []byte("#!/bin/sh\necho nothing to do >&2\n"), 0o700); err != nil {
		t.Fatal(err)
	}
	opts, err := parse([]string{"-triggerd", impostor, "-rows", "flat", "-messages", "100", "-triggers", "10"})
	if err == nil {
		err = run(t.Context(), opts, io.Discard, io.Discard)
	}
	if err == nil || !strings.Contains(err.Error(), "exited after 0 of 100 messages\nnothing to do") {
		t.Errorf("got error %v, want the shortfall and the log", err)
	}
}
