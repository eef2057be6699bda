// Package task is the sink that runs programs. Each batch is a window of events, which is arranged into tasks. The
// tasks run side by side in a bounded pool, and hooks turn their results into outputs for other sinks. The sink's
// cursor passes an event only when its window is finished and the outputs are stored, so after a crash a task may run
// again.
//
// No shell is involved: arguments reach the program as they are.
package task

import (
	"context"
	"errors"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
)

// Config describes a [Pipeline]. Only Command is required, and not even that if every task has its own.
//
// The hooks of one window are called one at a time, and those of different windows may overlap. An error from one, or a
// panic, refuses the events that it concerns; wrap it in sink.Permanent to skip the retries. An output with no occasion
// is given one that stands for the hook's events.
type Config struct {
	// Command is the program and its first arguments.
	Command []string
	// Dir is the working directory, and where a program given as a relative path is found.
	Dir string
	// Env is added to this process's environment, in the form NAME=value.
	Env []string
	// Timeout bounds each run of a program, after which its whole process group gets SIGTERM, and 5 seconds later
	// SIGKILL. The default is 2 minutes.
	Timeout time.Duration
	// MaxOutputBytes caps what is kept of standard output, and of standard error. The default is 1 MiB.
	MaxOutputBytes int
	// Pool may be shared with other pipelines. The default is one of the pipeline's own, of the default size.
	Pool *Pool

	// Arrange turns a window into tasks: any number for an event, and one may stand for several. pending lists the tasks
	// of other windows that are not finished. An event with no task is finished at once. The default is [ForEvent] for
	// each event.
	Arrange func(ctx context.Context, window []persist.Event, pending []Task) ([]Task, error)
	// OnRun is told of every run, failed or not, and of the events that wait for it, before any other hook. It is for
	// watching: nothing that it does, a panic included, changes what becomes of them.
	OnRun func(ctx context.Context, events []persist.Event, result Result)
	// OnError decides what follows a run that failed. The default is [Fail].
	OnError func(ctx context.Context, result Result) Decision
	// OnTask is called for each task that succeeds.
	OnTask func(ctx context.Context, result Result) ([]sink.Output, error)
	// OnEvent is called once all of an event's tasks have succeeded or been skipped, with their results.
	OnEvent func(ctx context.Context, event persist.Event, results []Result) ([]sink.Output, error)
	// OnWindow is called last, with the events that were finished and their tasks' results. Any others will come again in
	// a later window. It is not called if none was finished.
	OnWindow func(ctx context.Context, events []persist.Event, results []Result) ([]sink.Output, error)
}

// A Task is one run of a program.
type Task struct {
	// ID, if set, names the work. A task that is started while another with its ID is pending shares that one's run.
	ID string
	// Events holds the positions, in the window, of the events that wait for the task. Nil stands for all of them or, in
	// a replacement, for those of the task that it replaces.
	Events []int
	// Command, if set, stands in place of the pipeline's. Never take it from an event.
	Command []string
	// Args follow the command's own.
	Args  []string
	Stdin []byte
	// Env is added to the pipeline's.
	Env []string
	// Precomputed, if not nil, is taken as the standard output of a successful run, and nothing is run.
	Precomputed []byte
	// Note is for the hooks.
	Note any
}

// ForEvent returns a task for the event at a position in its window. It has the event's JSON, as one line, on standard
// input, and the variables TRIGGERD_EVENT_ID and TRIGGERD_TRIGGER.
func ForEvent(position int, event persist.Event) Task {
	return Task{
		Events: []int{position},
		Stdin:  append(event.AppendJSON(nil), '\n'),
		Env:    []string{"TRIGGERD_EVENT_ID=" + event.ID.String(), "TRIGGERD_TRIGGER=" + event.Trigger},
	}
}

// A Result is how a task's last run ended.
type Result struct {
	Task Task
	// Err is nil if the program exited with 0 in time. Otherwise it says what happened, and ends with the last of Stderr.
	Err error
	// ExitCode is -1 if the program was killed or never started.
	ExitCode int
	// Stdout is the start of the standard output, and Stderr the end of the standard error.
	Stdout, Stderr []byte
	// Truncated reports that Stdout may not be all of it: it passed the cap, or a child of the program still had the
	// output open a second after the program ended.
	Truncated bool
	// Attempt counts the task's runs in this window from 1.
	Attempt  int
	Duration time.Duration
}

// ErrTimeout is wrapped by the Err of a run that was killed for taking too long.
var ErrTimeout = errors.New("timed out")

// ExitUnavailable is the exit code, EX_TEMPFAIL, by which a program says that something it needs is down. Like a
// program that cannot be started, that is waited out: OnError is not asked, and no attempt is used up.
const ExitUnavailable = 75

// A Decision is what follows a failed run. The zero Decision is that of [Fail].
type Decision struct {
	action       action
	wait         time.Duration
	replacements []Task
}

type action int

const (
	failing action = iota
	retrying
	skipping
	replacing
)

// Fail refuses the task's events, which leaves them to the attempts and the policy of the sink's target.
func Fail() Decision { return Decision{} }

// Retry runs the task again after a wait, within its window. Use [Result.Attempt] to set a limit.
func Retry(wait time.Duration) Decision { return Decision{action: retrying, wait: wait} }

// Skip lets the task's events finish without it. Its result, with Err set, still goes to OnEvent and OnWindow.
func Skip() Decision { return Decision{action: skipping} }

// Replace runs other tasks in its place, such as smaller ones or a fallback.
func Replace(tasks ...Task) Decision { return Decision{action: replacing, replacements: tasks} }
