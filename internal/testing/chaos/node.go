//go:build unix

package chaos

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"sync/atomic"
	"syscall"
	"time"
)

// A node is a place for one daemon after another, with one log.
type node struct {
	*lab
	name string
	life *life // nil before the first start
}

type life struct {
	command *exec.Cmd
	logFrom int64
	doomed  atomic.Bool
	exited  chan struct{}
}

func (n *node) logPath() string { return filepath.Join(n.Dir, n.name+".log") }

// start fails the run if the daemon ever ends without being told to.
func (n *node) start() error {
	log, err := os.OpenFile(n.logPath(), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close() //nolint:errcheck // only the daemon writes to it
	info, err := log.Stat()
	if err != nil {
		return err
	}
	l := &life{command: n.triggerd(context.Background(), "run"), logFrom: info.Size(), exited: make(chan struct{})}
	l.command.Stderr, l.command.Env = log, append(l.command.Env, "TRIGGERD_CLUSTER__NODE="+n.name)
	if err := l.command.Start(); err != nil {
		return err
	}
	n.life = l
	go func() {
		defer close(l.exited)
		err := l.command.Wait()
		if !l.doomed.Load() {
			text, _ := os.ReadFile(n.logPath())
			n.fail(fmt.Errorf("%s ended by itself: %w\n%s", n.name, err, tail(text)))
		}
	}()
	return nil
}

func (n *node) signal(signal syscall.Signal) error { return n.life.command.Process.Signal(signal) }

func (n *node) kill() {
	if n.life != nil {
		n.life.doomed.Store(true)
		_ = n.signal(syscall.SIGKILL) // it may have ended already
		<-n.life.exited
	}
}

// stop ends the daemon gracefully. Its exit code may be 1, for work that a fault kept it from finishing.
func (n *node) stop() error {
	n.life.doomed.Store(true)
	if err := n.signal(syscall.SIGTERM); err != nil {
		return err
	}
	select {
	case <-n.life.exited:
	case <-time.After(n.Patience):
		return fmt.Errorf("%s did not stop within %v", n.name, n.Patience)
	}
	if code := n.life.command.ProcessState.ExitCode(); code > 1 {
		text, _ := os.ReadFile(n.logPath())
		return fmt.Errorf("%s stopped with exit code %d\n%s", n.name, code, tail(text))
	}
	return nil
}

var listening = regexp.MustCompile(`"msg":"listening","address":"([^"]+)"`)

// ask decodes the answer of a route. It reports false if the daemon is not serving it yet.
func (n *node) ask(ctx context.Context, path string, into any) (bool, error) {
	log, err := os.ReadFile(n.logPath())
	if err != nil {
		return false, err
	}
	match := listening.FindSubmatch(log[n.life.logFrom:])
	if match == nil {
		return false, nil
	}
	ctx, cancel := context.WithTimeout(ctx, n.Patience)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+string(match[1])+path, http.NoBody)
	if err != nil {
		return false, err
	}
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return false, err
	}
	defer response.Body.Close() //nolint:errcheck // it was only read
	if response.StatusCode == http.StatusServiceUnavailable {
		return false, nil
	}
	return true, json.NewDecoder(response.Body).Decode(into)
}

// checkCost asks each daemon how often it has called the triggers that no message can match.
func (l *lab) checkCost(ctx context.Context) error {
	for _, n := range l.nodes {
		var answer struct {
			Triggers []struct {
				Name   string
				Status struct{ Handled int64 }
			}
		}
		answered, err := n.ask(ctx, fmt.Sprintf("/v1/triggers?q=idle-&limit=%d", idleTriggers), &answer)
		if err != nil || answered && len(answer.Triggers) != idleTriggers {
			return fmt.Errorf("%s listed %d idle triggers: %w", n.name, len(answer.Triggers), err)
		}
		for _, t := range answer.Triggers {
			if t.Status.Handled > 0 {
				return broken("flat cost", "%s has called %s %d times", n.name, t.Name, t.Status.Handled)
			}
		}
	}
	return nil
}
