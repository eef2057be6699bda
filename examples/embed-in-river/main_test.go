//go:build unix

package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/pgtest"
)

const childVariable = "TRIGGERD_TEST_SCHEDULER"

func TestMain(m *testing.M) {
	if os.Getenv(childVariable) != "" {
		main()
		return
	}
	os.Exit(pgtest.Main(m).Run())
}

// A scheduler is the program, with its folder and its database.
type scheduler struct {
	*testing.T
	dir, url string
	process  *exec.Cmd
	readings int
}

func (s *scheduler) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *scheduler) appendTo(name string) *os.File {
	file, err := os.OpenFile(filepath.Join(s.dir, name), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o644)
	s.must(err)
	return file
}

func (s *scheduler) output() string {
	text, err := os.ReadFile(filepath.Join(s.dir, "output"))
	s.must(err)
	return string(text)
}

func (s *scheduler) start() {
	output := s.appendTo("output")
	s.process = exec.CommandContext(s.Context(), must(os.Executable()))
	s.process.Dir, s.process.Stdout, s.process.Stderr = s.dir, output, output
	s.process.Env = append(os.Environ(), childVariable+"=1", "DATABASE_URL="+s.url)
	s.must(s.process.Start())
	s.must(output.Close())
}

func (s *scheduler) kill() {
	s.must(s.process.Process.Kill())
	if err := s.process.Wait(); s.process.ProcessState.Exited() {
		s.Fatalf("the program had ended by itself (%v):\n%s", err, s.output())
	}
}

func (s *scheduler) publish(lines string) {
	file := s.appendTo("readings.jsonl")
	_, err := file.WriteString(lines)
	s.must(err)
	s.must(file.Close())
}

// publishReadings adds numbered readings. Every tenth is the only one of its device, which must then go offline once.
func (s *scheduler) publishReadings(count int) {
	var lines strings.Builder
	for range count {
		device := `null`
		if s.readings%10 == 0 {
			device = fmt.Sprintf(`"d%d"`, s.readings)
		}
		fmt.Fprintf(&lines, `{"n":%d,"device":%s}`+"\n", s.readings, device)
		s.readings++
	}
	s.publish(lines.String())
}

func (s *scheduler) count(from string) int {
	s.Helper()
	return pgtest.Value[int](s, s.url, "SELECT count(*) FROM "+from)
}

func jobsOf(trigger string) string { return "river_job WHERE args->>'trigger' = '" + trigger + "'" }

// await waits until a query has some number of rows. It calls meanwhile between looks.
func (s *scheduler) await(rows int, from string, meanwhile func()) {
	s.Helper()
	deadline := time.After(3 * time.Minute)
	for got := s.count(from); got < rows; got = s.count(from) {
		meanwhile()
		select {
		case <-time.After(50 * time.Millisecond):
		case <-deadline:
			output := s.output()
			s.Fatalf("%s has %d rows, want %d:\n%s", from, got, rows, output[max(len(output)-4000, 0):])
		}
	}
}

func TestEachEventMakesExactlyOneJob(t *testing.T) {
	s := &scheduler{T: t, dir: t.TempDir(), url: pgtest.Database(t)}
	idle := func() {}
	s.publish("")
	s.start()
	s.await(1, "pg_tables WHERE tablename = 'triggerd_events'", idle)
	s.kill()
	pgtest.Exec(t, s.url, `INSERT INTO rules VALUES
		('all', 'has(body.n)', false), ('paused', 'body.n % 4 == 0', true), ('edited', 'body.n % 5 == 0', false),
		('poison', 'has(body.poison)', false), ('mistake', 'body.n >', false)`)
	s.publish(`{"poison":"\u0000"}` + "\n") // River keeps a job's arguments as jsonb, which refuses this.

	const kills = 6
	for round := range kills {
		s.start()
		load := func() { s.publishReadings(min(40, max(s.count(jobsOf("all"))+2000-s.readings, 0))) }
		s.await(s.count(jobsOf("all"))+1, jobsOf("all"), load)
		// The edit keeps the rule's meaning. The new rule's first job shows that both have been applied.
		added := fmt.Sprint("added-", round)
		pgtest.Exec(t, s.url, fmt.Sprintf(`UPDATE rules SET condition = 'body.n %% 5 == 0 && body.n > -%d'
			WHERE name = 'edited'; INSERT INTO rules VALUES ('%s', 'body.n %% 40 == 0')`, round+1, added))
		s.await(1, jobsOf(added), load)
		switch round {
		case kills - 2: // This kill comes while timers fire.
			s.await(s.count(jobsOf("offline"))+1, jobsOf("offline"), load)
		case kills - 1: // This one comes while parked messages are handled.
			if early := s.count(jobsOf("paused")); early > 0 || s.count("triggerd_parked") == 0 {
				t.Fatalf("the paused rule made %d jobs, or parked nothing", early)
			}
			pgtest.Exec(t, s.url, `UPDATE rules SET paused = false`)
			s.await(1, jobsOf("paused"), load)
		default: // The others come in the midst of a burst.
			s.publishReadings(1000)
			s.await(s.count(jobsOf("all"))+1, jobsOf("all"), idle)
		}
		s.kill()
	}

	s.start()
	every := func(n int) int { return (s.readings + n - 1) / n }
	want := map[string]int{"all": s.readings, "paused": every(4), "edited": every(5), "offline": every(10), "poison": 0}
	for trigger, jobs := range want {
		s.await(jobs, jobsOf(trigger), idle)
	}
	s.await(1, "river_job WHERE state = 'completed'", idle)
	s.must(s.process.Process.Signal(syscall.SIGTERM))
	s.must(s.process.Wait())

	for trigger, jobs := range want {
		causes := s.count("(SELECT DISTINCT args->'key', args->'data'->'n' FROM " + jobsOf(trigger) + ") AS causes")
		if got := s.count(jobsOf(trigger)); got != jobs || causes != jobs {
			t.Errorf("%s made %d jobs for %d messages or devices, want %d of each", trigger, got, causes, jobs)
		}
	}
	events, jobs := s.count("triggerd_events"), s.count("river_job")
	if ids := s.count("(SELECT DISTINCT args->'event' FROM river_job) AS ids"); jobs != events || ids != events {
		t.Errorf("%d events made %d jobs, with %d different IDs", events, jobs, ids)
	}
	if s.count("triggerd_dead_letters") != 1 || s.count("triggerd_dead_letters WHERE trigger_name = 'poison'") != 1 {
		t.Error("the event that River refuses is not the one dead letter")
	}
	for text, want := range map[string]bool{"rule mistake is not applied": true, "all: ": true, "DATA RACE": false} {
		if strings.Contains(s.output(), text) != want {
			t.Errorf("whether the output has %q is not %t", text, want)
		}
	}
	t.Logf("%d readings made %d events and %d jobs", s.readings, events, jobs)
}
