//go:build unix

package task_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/task"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func script(text string) []string { return []string{"sh", "-c", text, "sh"} }

func window(data ...string) *sink.Batch {
	batch := &sink.Batch{}
	for _, d := range data {
		batch.Events = append(batch.Events, persist.Event{ID: persist.EventID("s", d, "t", 0), Trigger: "t", Data: []byte(d)})
	}
	return batch
}

func pipeline(tb testing.TB, config task.Config) *task.Pipeline {
	tb.Helper()
	p, err := task.New(config)
	if err != nil {
		tb.Fatal(err)
	}
	return p
}

func only(tasks ...task.Task) func(context.Context, []persist.Event, []task.Task) ([]task.Task, error) {
	return func(context.Context, []persist.Event, []task.Task) ([]task.Task, error) { return tasks, nil }
}

// runOne delivers one event, and returns the last result of its task and the event's error.
func runOne(ctx context.Context, t *testing.T, config task.Config) (result task.Result, err error) {
	t.Helper()
	config.OnTask = func(_ context.Context, r task.Result) ([]sink.Output, error) { result = r; return nil, nil }
	config.OnError = func(_ context.Context, r task.Result) task.Decision { result = r; return task.Fail() }
	err = pipeline(t, config).Deliver(ctx, window("7"))
	if each, ok := errors.AsType[sink.EventErrors](err); ok {
		err = each[0]
	}
	return result, err
}

func await(t *testing.T, what string, met func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !met(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("waited in vain for", what)
		}
	}
}

func TestProgramGetsTheEventAndArgumentsStayText(t *testing.T) {
	dir := t.TempDir()
	result, err := runOne(t.Context(), t, task.Config{
		Command: script(`echo "$TRIGGERD_EVENT_ID $TRIGGERD_TRIGGER $EXTRA"; cat; ls`), Env: []string{"EXTRA=x"}, Dir: dir,
	})
	event := window("7").Events[0]
	if want := fmt.Sprintf("%s t x\n%s\n", event.ID, event.AppendJSON(nil)); err != nil || string(result.Stdout) != want {
		t.Errorf("printed %q with error %v, want %q", result.Stdout, err, want)
	}

	hostile := []string{"$(touch made)", "`touch made`", "'; DROP TABLE x", "../x", "a\nb", "*", "", "a b"}
	result, err = runOne(t.Context(), t, task.Config{
		Command: []string{"printf", "%s|"}, Dir: dir, Arrange: only(task.Task{Args: hostile}),
	})
	if made, _ := os.ReadDir(dir); err != nil || string(result.Stdout) != strings.Join(hostile, "|")+"|" || len(made) > 0 {
		t.Errorf("printed %q with error %v, and made %v", result.Stdout, err, made)
	}
}

func TestEachFailureIsBlamedOnTheRightSide(t *testing.T) {
	for want, c := range map[string]struct {
		task               task.Task
		refused, permanent bool
	}{
		"exit status 3: oh no":   {task.Task{Command: script("echo oh no >&2; exit 3")}, true, false},
		"signal: killed":         {task.Task{Command: script("kill -9 $$")}, true, false},
		"exit status 75":         {task.Task{Command: script("exit 75")}, false, false},
		"no such file":           {task.Task{Command: []string{"./absent"}}, false, false},
		"has no command":         {task.Task{}, false, false},
		"NUL":                    {task.Task{Command: script(":"), Args: []string{"a\x00"}}, true, true},
		"argument list too long": {task.Task{Command: script(":"), Args: []string{strings.Repeat("x", 8<<20)}}, true, true},
		"of a window of 1":       {task.Task{Events: []int{1}}, true, true},
	} {
		_, err := runOne(t.Context(), t, task.Config{Arrange: only(c.task)})
		if err == nil || !strings.Contains(err.Error(), want) || sink.IsRefused(err) != c.refused ||
			sink.IsPermanent(err) != c.permanent {
			t.Errorf("%s: got %v, refused %t, permanent %t", want, err, sink.IsRefused(err), sink.IsPermanent(err))
		}
	}
}

// family is a script whose child holds a FIFO open for as long as it lives. started returns once it does, and ended
// once it has died.
func family(t *testing.T) (command []string, started, ended func()) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "fifo")
	if err := syscall.Mkfifo(path, 0o600); err != nil {
		t.Fatal(err)
	}
	var fifo *os.File
	started = func() {
		var err error
		if fifo, err = os.Open(path); err != nil {
			t.Error(err)
		}
	}
	ended = func() {
		if _, err := io.ReadAll(fifo); errors.Join(err, fifo.Close()) != nil {
			t.Error(err)
		}
	}
	return append(script(`sleep 3600 >"$1" & wait`), path), started, ended
}

func TestCancellingKillsTheWholeGroupAndBlamesNobody(t *testing.T) {
	command, started, ended := family(t)
	ctx, cancel := context.WithCancel(t.Context())
	var watcher sync.WaitGroup
	watcher.Go(func() {
		started()
		cancel()
		ended()
	})
	_, err := runOne(ctx, t, task.Config{Command: command})
	watcher.Wait()
	if !errors.Is(err, context.Canceled) || sink.IsRefused(err) {
		t.Errorf("got %v", err)
	}
}

func TestTimeoutKillsTheWholeGroupAndRefusesTheEvent(t *testing.T) {
	command, started, ended := family(t)
	// A run that is killed before its child has started proves nothing, so the timeout grows until one is not.
	died := make(chan struct{})
	go func() {
		defer close(died)
		started()
		ended()
	}()
	for timeout := 100 * time.Millisecond; timeout < time.Minute; timeout *= 2 {
		_, err := runOne(t.Context(), t, task.Config{Command: command, Timeout: timeout})
		if !errors.Is(err, task.ErrTimeout) || !sink.IsRefused(err) {
			t.Fatalf("got %v", err)
		}
		select {
		case <-died:
			return
		case <-time.After(timeout):
		}
	}
	t.Fatal("the program's child outlived it")
}

func TestOutputIsCapped(t *testing.T) {
	result, err := runOne(t.Context(), t, task.Config{
		Command:        script(`echo start; head -c 3000000 /dev/zero; (head -c 3000000 /dev/zero; echo end) >&2`),
		MaxOutputBytes: 6,
	})
	if err != nil || string(result.Stdout) != "start\n" || !result.Truncated || string(result.Stderr) != "\x00\x00end\n" {
		t.Errorf("got %+v, with error %v", result, err)
	}
}

func TestOutputThatAChildKeepsOpenIsNotTakenForWhole(t *testing.T) {
	command, _, letGo := held(t)
	defer letGo()
	command[2] = `(while [ -d "$1" ] && [ ! -e "$1/go" ]; do sleep 0.05; done) & echo early`
	if result, err := runOne(t.Context(), t, task.Config{Command: command}); err != nil || !result.Truncated {
		t.Errorf("got %+v, with error %v", result, err)
	}
}

// held is a script that notes each run in a folder, and then waits to be let go.
func held(t *testing.T) (command []string, runs func() int, letGo func()) {
	t.Helper()
	dir := t.TempDir()
	runs = func() int {
		names, _ := filepath.Glob(filepath.Join(dir, "run.*"))
		return len(names)
	}
	letGo = func() {
		if err := os.WriteFile(filepath.Join(dir, "go"), nil, 0o600); err != nil {
			t.Error(err)
		}
	}
	return append(script(`: >"$1/run.$$"; until [ -e "$1/go" ]; do sleep 0.01; done; echo 1`), dir), runs, letGo
}

func TestPipelinesShareABoundedPool(t *testing.T) {
	command, runs, letGo := held(t)
	pool := task.NewPool(2)
	var windows sync.WaitGroup
	for range 2 {
		p := pipeline(t, task.Config{Command: command, Pool: pool})
		windows.Go(func() {
			if err := p.Deliver(t.Context(), window("1", "2", "3")); err != nil {
				t.Error(err)
			}
		})
	}
	full := task.PoolUse{Size: 2, Running: 2, Waiting: 4}
	await(t, "a full pool", func() bool { return pool.Use() == full && runs() == 2 })
	letGo()
	windows.Wait()
	if runs() != 6 || pool.Use() != (task.PoolUse{Size: 2}) {
		t.Errorf("%d runs, and the pool is %+v", runs(), pool.Use())
	}
}

func TestArrangeSeesPendingTasksAndEqualIDsShareARun(t *testing.T) {
	command, runs, letGo := held(t)
	seen := make(chan []task.Task, 3)
	p := pipeline(t, task.Config{
		Command: command,
		Arrange: func(_ context.Context, _ []persist.Event, pending []task.Task) ([]task.Task, error) {
			seen <- pending
			return []task.Task{{ID: "refresh"}}, nil
		},
		OnTask: func(_ context.Context, r task.Result) ([]sink.Output, error) {
			return []sink.Output{{Data: r.Stdout}}, nil
		},
	})
	batches := []*sink.Batch{window("1"), window("2")}
	var windows sync.WaitGroup
	for i, batch := range batches {
		windows.Go(func() {
			if err := p.Deliver(t.Context(), batch); err != nil {
				t.Error(err)
			}
		})
		if pending := <-seen; len(pending) != i || i == 1 && pending[0].ID != "refresh" {
			t.Errorf("window %d saw %+v", i, pending)
		}
		await(t, "the run", func() bool { return runs() == 1 && p.Pending() == i+1 })
	}
	letGo()
	windows.Wait()
	first, second := batches[0].Outputs(), batches[1].Outputs()
	if runs() != 1 || len(first) != 1 || len(second) != 1 || first[0].Occasion == second[0].Occasion || p.Pending() != 0 {
		t.Errorf("%d runs gave %+v and %+v", runs(), first, second)
	}
}

// recording returns hooks that log their calls, and emit one output each.
func recording(log *[]string) task.Config {
	note := func(hook string, results ...task.Result) []sink.Output {
		var names []string
		for _, r := range results {
			names = append(names, fmt.Sprint(r.Task.Note, map[bool]string{true: "!"}[r.Err != nil]))
		}
		slices.Sort(names)
		*log = append(*log, fmt.Sprint(hook, names))
		return []sink.Output{{}}
	}
	return task.Config{
		Command: script(`exit "$1"`),
		OnTask:  func(_ context.Context, r task.Result) ([]sink.Output, error) { return note("task", r), nil },
		OnEvent: func(_ context.Context, e persist.Event, rs []task.Result) ([]sink.Output, error) {
			return note("event "+string(e.Data), rs...), nil
		},
		OnWindow: func(_ context.Context, es []persist.Event, rs []task.Result) ([]sink.Output, error) {
			return note(fmt.Sprint("window of ", len(es)), rs...), nil
		},
	}
}

func exiting(code, name string, events ...int) task.Task {
	return task.Task{Args: []string{code}, Note: name, Events: events}
}

func TestHooksFollowFanOutFanInAndEachDecision(t *testing.T) {
	var occasions [2][]string
	for round := range occasions {
		var log []string
		config := recording(&log)
		config.Arrange = only(
			exiting("0", "a", 0),
			task.Task{Note: "cached", Events: []int{0}, Command: []string{"./absent"}, Precomputed: []byte{}},
			exiting("0", "both", 0, 1), exiting("1", "skipped", 1), exiting("2", "replaced", 2), exiting("3", "retried", 3))
		attempts := 0
		config.OnError = func(_ context.Context, r task.Result) task.Decision {
			switch {
			case r.ExitCode == 1:
				return task.Skip()
			case r.ExitCode == 2:
				return task.Replace(exiting("0", "half"), exiting("0", "other half"))
			case r.Attempt < 3:
				return task.Retry(time.Millisecond)
			}
			attempts = r.Attempt
			return task.Fail()
		}
		batch := window("0", "1", "2", "3", "4")
		errs, _ := errors.AsType[sink.EventErrors](pipeline(t, config).Deliver(t.Context(), batch))
		if fmt.Sprint([]error(errs)) != "[<nil> <nil> <nil> exit status 3 <nil>]" || attempts != 3 {
			t.Errorf("errors are %v, after %d attempts", []error(errs), attempts)
		}
		want := []string{
			"event 0[a both cached]", "event 1[both skipped!]", "event 2[half other half]", "event 4[]",
			"task[a]", "task[both]", "task[cached]", "task[half]", "task[other half]",
			"window of 4[a both cached half other half skipped!]",
		}
		if last := log[len(log)-1]; !slices.Equal(slices.Sorted(slices.Values(log)), want) || last != want[len(want)-1] {
			t.Errorf("the hooks were called as %q", log)
		}
		for _, output := range batch.Outputs() {
			occasions[round] = append(occasions[round], output.Occasion)
		}
		slices.Sort(occasions[round])
	}
	if !slices.Equal(occasions[0], occasions[1]) || len(slices.Compact(occasions[0])) != 10 {
		t.Errorf("occasions must be distinct, and the same each time: %q and %q", occasions[0], occasions[1])
	}
}

func TestHookThatFailsRefusesItsEvents(t *testing.T) {
	for name, sabotage := range map[string]func(*task.Config){
		"arrange": func(c *task.Config) {
			c.Arrange = func(context.Context, []persist.Event, []task.Task) ([]task.Task, error) { panic("boom") }
		},
		"error": func(c *task.Config) {
			c.Arrange = only(exiting("1", ""))
			c.OnError = func(context.Context, task.Result) task.Decision { panic("boom") }
		},
		"task": func(c *task.Config) {
			c.OnTask = func(context.Context, task.Result) ([]sink.Output, error) { return nil, errors.New("boom") }
		},
		"event": func(c *task.Config) {
			c.OnEvent = func(context.Context, persist.Event, []task.Result) ([]sink.Output, error) { panic("boom") }
		},
		"window": func(c *task.Config) {
			c.OnWindow = func(context.Context, []persist.Event, []task.Result) ([]sink.Output, error) { panic("boom") }
		},
	} {
		config := recording(new([]string))
		config.Arrange = only(exiting("0", ""))
		sabotage(&config)
		err := pipeline(t, config).Deliver(t.Context(), window("1"))
		if each, ok := errors.AsType[sink.EventErrors](err); ok {
			err = each[0]
		}
		if !sink.IsRefused(err) || !strings.Contains(err.Error(), "boom") {
			t.Errorf("a failing %s hook gave %v", name, err)
		}
	}
}

func TestEndlessRetryStopsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	asked := 0
	p := pipeline(t, task.Config{
		Command: script(":"), Arrange: only(task.Task{Args: []string{"\x00"}}),
		OnError: func(context.Context, task.Result) task.Decision {
			asked++
			if asked == 100 {
				return task.Fail()
			}
			cancel()
			return task.Retry(time.Hour)
		},
	})
	if err := p.Deliver(ctx, window("1")); err == nil || asked != 1 {
		t.Errorf("OnError was asked %d times, and the window gave %v", asked, err)
	}
}

func TestOnRunSeesEveryRunAndChangesNothing(t *testing.T) {
	var seen []string
	err := pipeline(t, task.Config{
		Command: script(`[ -e ran ] && echo good || { : > ran; exit 3; }`), Dir: t.TempDir(),
		Arrange: only(task.Task{Events: []int{1}}),
		OnError: func(context.Context, task.Result) task.Decision { return task.Retry(0) },
		OnRun: func(_ context.Context, events []persist.Event, r task.Result) {
			seen = append(seen, fmt.Sprintf("%d %s %d %s", len(events), events[0].Data, r.ExitCode, r.Stdout))
			panic("a careless watcher")
		},
	}).Deliver(t.Context(), window("7", "8"))
	if want := []string{"1 8 3 ", "1 8 0 good\n"}; err != nil || !slices.Equal(seen, want) {
		t.Errorf("saw %q with error %v, want %q", seen, err, want)
	}
}
