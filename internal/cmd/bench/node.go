package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
)

// A node is a daemon that runs until it is killed.
type node struct {
	cmd *exec.Cmd
	log string // a path
	// wait returns once the process has ended, which is always an error.
	wait func() error
}

// startNode runs the configuration in dir. The node's sessions of PostgreSQL have its name, and it prints its events to
// out, unless that is nil.
func (l *lab) startNode(ctx context.Context, dir, name string, out io.Writer) (*node, error) {
	n := &node{cmd: l.triggerdIn(ctx, dir, "run"), log: filepath.Join(dir, name+".log")}
	n.cmd.Env = append(n.cmd.Env, "TRIGGERD_HTTP__LISTEN=127.0.0.1:0", "PGAPPNAME="+name)
	if out != nil {
		n.cmd.Args, n.cmd.Stdout = append(n.cmd.Args, "--print"), out
	}
	log, err := os.Create(n.log)
	if err != nil {
		return nil, err
	}
	n.cmd.Stderr = log
	n.wait = sync.OnceValue(func() error { return errors.Join(errors.New(name+" has ended"), n.cmd.Wait()) })
	return n, errors.Join(n.cmd.Start(), log.Close())
}

func (n *node) kill() {
	_ = n.cmd.Process.Kill() // It may have ended already.
	_ = n.wait()
}

// signal takes a name, such as STOP. Package syscall lacks that one on some systems.
func (n *node) signal(ctx context.Context, name string) error {
	return exec.CommandContext(ctx, "sh", "-c", `kill -s "$0" "$1"`, name, strconv.Itoa(n.cmd.Process.Pid)).Run()
}

// awaitLog returns once the log has a phrase some number of times.
func (n *node) awaitLog(ctx context.Context, phrase string, times int) error {
	for {
		text, err := os.ReadFile(n.log)
		if err != nil || bytes.Count(text, []byte(phrase)) >= times {
			return err
		}
		if err := retry.Sleep(ctx, 100*time.Millisecond); err != nil {
			return fmt.Errorf("waiting for %s: %w\n%s", phrase, context.Cause(ctx), text[max(0, len(text)-2000):])
		}
	}
}
