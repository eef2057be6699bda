package task

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/triggerd/triggerd/internal/reap"
	"github.com/triggerd/triggerd/sink"
)

const (
	// pipeGrace is how long a program's children may keep its output open after it has ended.
	pipeGrace = time.Second
	// quotedBytes is how much of standard error goes into an error.
	quotedBytes = 1024
)

// execute runs a task's program in the pool. The result's error is classified as package sink describes.
func (p *Pipeline) execute(ctx context.Context, task Task) Result {
	result := Result{ExitCode: -1}
	command := task.Command
	if len(command) == 0 {
		command = p.config.Command
	}
	switch hasNUL := func(s string) bool { return strings.Contains(s, "\x00") }; {
	case len(command) == 0:
		result.Err = errors.New("the task has no command")
	case slices.ContainsFunc(task.Args, hasNUL) || slices.ContainsFunc(task.Env, hasNUL):
		result.Err = sink.Permanent(errors.New("an argument holds a NUL byte, which no program can be given"))
	default:
		result.Err = p.config.Pool.acquire(ctx)
	}
	if result.Err != nil {
		return result
	}
	defer p.config.Pool.release()

	running, cancel := context.WithTimeout(ctx, p.config.Timeout)
	defer cancel()
	stdout, stderr := &head{limit: p.config.MaxOutputBytes}, &tail{limit: p.config.MaxOutputBytes}
	cmd := exec.CommandContext(running, command[0], slices.Concat(command[1:], task.Args)...)
	cmd.Dir, cmd.Env, cmd.WaitDelay = p.config.Dir, slices.Concat(p.environment, task.Env), pipeGrace
	cmd.Stdout, cmd.Stderr = stdout, stderr
	if task.Stdin != nil {
		cmd.Stdin = bytes.NewReader(task.Stdin)
	}
	isolate(cmd)
	terminated := false // A program may exit with 0 on SIGTERM, and has still not done its work.
	cmd.Cancel = func() error {
		err := terminate(ctx, cmd.Process)
		terminated = err == nil
		return err
	}

	began := time.Now()
	err := reap.Run(cmd)
	result.Duration = time.Since(began)
	result.Stdout, result.Stderr = stdout.kept, stderr.bytes()
	result.Truncated = stdout.truncated || errors.Is(err, exec.ErrWaitDelay)
	if cmd.ProcessState != nil {
		result.ExitCode = cmd.ProcessState.ExitCode()
	}
	switch {
	case result.ExitCode == 0 && !terminated:
	case ctx.Err() != nil:
		result.Err = ctx.Err()
	case errors.Is(err, syscall.E2BIG):
		result.Err = sink.Permanent(err)
	case cmd.ProcessState == nil && len(task.Command) == 0: // Every event needs that program.
		result.Err = sink.Unavailable(err)
	case cmd.ProcessState == nil:
		result.Err = err
	case running.Err() != nil:
		result.Err = sink.Refused(withStderr(fmt.Errorf("%w after %v", ErrTimeout, p.config.Timeout), result.Stderr))
	case result.ExitCode == ExitUnavailable:
		result.Err = sink.Unavailable(withStderr(err, result.Stderr))
	default:
		result.Err = sink.Refused(withStderr(err, result.Stderr))
	}
	return result
}

func withStderr(err error, stderr []byte) error {
	stderr = bytes.TrimSpace(stderr)
	if len(stderr) == 0 {
		return err
	}
	return fmt.Errorf("%w: %s", err, bytes.ToValidUTF8(stderr[max(0, len(stderr)-quotedBytes):], nil))
}

// head keeps the start of what is written to it. It accepts the rest, so that the program is never held up.
type head struct {
	limit     int
	kept      []byte
	truncated bool
}

func (h *head) Write(p []byte) (int, error) {
	room := h.limit - len(h.kept)
	h.kept, h.truncated = append(h.kept, p[:min(len(p), room)]...), h.truncated || len(p) > room
	return len(p), nil
}

// tail keeps the end of what is written to it, in at most twice its limit.
type tail struct {
	limit int
	kept  []byte
}

func (t *tail) Write(p []byte) (int, error) {
	if len(t.kept)+len(p) > 2*t.limit {
		t.kept = append(t.kept[:0], t.bytes()...)
	}
	t.kept = append(t.kept, p[max(0, len(p)-t.limit):]...)
	return len(p), nil
}

func (t *tail) bytes() []byte { return t.kept[max(0, len(t.kept)-t.limit):] }
