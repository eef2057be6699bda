package builtin

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/task"
)

//nolint:lll // A tag cannot be wrapped.
type taskSettings struct {
	Command   []string          `key:"command,required" doc:"The program and its first arguments."`
	Args      string            `key:"args,nonempty" doc:"An expression for a list of further arguments."`
	Per       string            `key:"per" default:"event" oneof:"event window" doc:"Runs the program for each event, or for each batch."`
	Dir       string            `key:"dir,path" doc:"The working directory. Without it, the configuration's folder."`
	Env       map[string]string `key:"env,secret" doc:"Variables to add to the daemon's."`
	Timeout   time.Duration     `key:"timeout" doc:"The limit on one run. Without it, the sink's, or else 2m."`
	MaxOutput decode.Size       `key:"max_output" default:"1MiB" doc:"How much output is kept."`
	To        []string          `key:"to,commas" doc:"The sinks that get the program's output."`
	Output    string            `key:"output" default:"auto" oneof:"auto json lines text" doc:"What the output holds."`
}

func (*taskSettings) RunsTasks() {}

func (s *taskSettings) Forwards() []string { return s.To }

// Tune moves the sink's timeout to the program, where passing it is the event's fault and waiting for the pool does not
// count.
func (s *taskSettings) Tune(tuning *sink.Tuning) error {
	s.Timeout, tuning.Timeout = cmp.Or(s.Timeout, tuning.Timeout), 0
	if s.Per == "window" {
		tuning.BatchSize = cmp.Or(tuning.BatchSize, 100)
	} else if tuning.BatchSize > 1 {
		return &decode.KeyError{Key: "per", Err: errors.New(`a batch_size needs "per: window"`)}
	}
	return nil
}

func (s *taskSettings) Sink(env config.SinkEnvironment) (sink.Sink, error) {
	arrange, argsErr := s.arrangement(env.Vars)
	command, commandErr := s.command(env.Dir)
	if argsErr != nil {
		argsErr = &decode.KeyError{Key: "args", Err: argsErr}
	}
	if commandErr != nil {
		commandErr = &decode.KeyError{Key: "command", Err: commandErr}
	}
	if err := errors.Join(commandErr, argsErr); err != nil {
		return nil, err
	}

	var variables []string
	for name, value := range s.Env {
		variables = append(variables, name+"="+value)
	}
	return env.NewPipeline(task.Config{
		Command: command, Dir: s.Dir, Env: variables, Timeout: s.Timeout, MaxOutputBytes: int(s.MaxOutput), Arrange: arrange,
		OnTask: func(ctx context.Context, result task.Result) ([]sink.Output, error) {
			env.Logger.DebugContext(ctx, "task finished", "took", result.Duration,
				"stdout", fmt.Sprintf("%.1000s", result.Stdout), "stderr", fmt.Sprintf("%.1000s", result.Stderr))
			return s.outputs(result)
		},
	})
}

// unfinishedLaunch matches a command that is only well-known launchers or interpreters and their options, so that the
// next argument would be a program or the text of one.
var unfinishedLaunch = regexp.MustCompile(`^(?:(?:[^\x00]*/)?` +
	`(?:(?:ba|da|z|k|fi|a)?sh|busybox|env|sudo|doas|xargs|timeout|time|nice|nohup|setsid|stdbuf|eval|exec|` +
	`(?:python|node|perl|ruby|php|lua|pwsh)[\d.]*)\x00(?:(?:-[^\x00]*|\w+=[^\x00]*|[\d.]+[smhd]?)\x00)*)+$`)

// command finds the program, and makes sure that args cannot become one.
func (s *taskSettings) command(dir string) ([]string, error) {
	if len(s.Command) == 0 {
		return nil, errors.New("is empty")
	}
	command := slices.Clone(s.Command)
	if s.Args != "" && unfinishedLaunch.MatchString(strings.Join(command, "\x00")+"\x00") {
		return nil, fmt.Errorf("%s would run what args gives, and so what a message says; add the script to the command",
			command[0])
	}
	if strings.ContainsAny(command[0], `/`+string(filepath.Separator)) && !filepath.IsAbs(command[0]) {
		command[0] = filepath.Join(dir, command[0])
	}
	if _, err := exec.LookPath(command[0]); err != nil {
		if strings.ContainsAny(s.Command[0], " \t") {
			return nil, fmt.Errorf("%w; no shell splits it, so give the arguments as a list", err)
		}
		return nil, err
	}
	return command, nil
}

func (s *taskSettings) arrangement(
	vars *expr.Vars,
) (func(context.Context, []persist.Event, []task.Task) ([]task.Task, error), error) {
	var args *expr.EventTexts
	if s.Args != "" {
		subject := expr.OneEvent
		if s.Per == "window" {
			subject = expr.Window
		}
		var err error
		if args, err = expr.CompileEventTexts(s.Args, subject, vars); err != nil {
			return nil, err
		}
	}
	return func(_ context.Context, window []persist.Event, _ []task.Task) (_ []task.Task, err error) {
		var t task.Task
		if s.Per == "window" {
			for _, event := range window {
				t.Stdin = append(event.AppendJSON(t.Stdin), '\n')
			}
		} else {
			t = task.ForEvent(0, window[0])
			t.Note = window[0].Key
		}
		if args != nil {
			if t.Args, err = args.Texts(window...); err != nil {
				return nil, sink.Permanent(fmt.Errorf("args: %w", err))
			}
		}
		return []task.Task{t}, nil
	}, nil
}

// outputs reads what a program printed. The program has done its work, so running it again would not help.
func (s *taskSettings) outputs(result task.Result) (outputs []sink.Output, err error) {
	if len(s.To) == 0 {
		return nil, nil
	}
	if result.Truncated {
		return nil, sink.Permanent(fmt.Errorf(
			"the task succeeded, but printed over max_output (%d bytes) or left its output open", s.MaxOutput))
	}
	pieces := [][]byte{result.Stdout}
	if s.Output == "lines" {
		pieces = bytes.Split(result.Stdout, []byte{'\n'})
	}
	key, _ := result.Task.Note.([]byte)
	for _, data := range pieces {
		if len(bytes.TrimSpace(data)) == 0 {
			continue
		}
		switch _, err := jsondoc.Parse(data); {
		case s.Output == "text", s.Output == "auto" && err != nil:
			data = expr.AppendString(nil, strings.TrimRight(string(data), "\r\n"))
		case err != nil:
			return nil, sink.Permanent(fmt.Errorf("the task succeeded, but its output is not JSON: %w", err))
		}
		outputs = append(outputs, sink.Output{To: s.To, Key: key, Data: bytes.TrimSpace(data)})
	}
	return outputs, nil
}
