//go:build unix

package browsertest

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"
)

// object is the parameters of a DevTools command.
type object = map[string]any

// A frame is one message from the browser: an answer if it has an ID, and otherwise an event.
type frame struct {
	ID     int             `json:"id"`
	Method string          `json:"method"`
	Params json.RawMessage `json:"params"`
	Result json.RawMessage `json:"result"`
	Error  *struct {
		Message string `json:"message"`
	} `json:"error"`
}

// A connection speaks the DevTools protocol over a pair of pipes, where each message is JSON and then a NUL.
type connection struct {
	commands io.Writer
	closed   chan struct{}

	mu      sync.Mutex
	lastID  int
	waiting map[int]chan frame
}

// connect reads until answers ends, and calls onEvent from its own goroutine.
func connect(commands io.Writer, answers io.Reader, onEvent func(method string, params json.RawMessage)) *connection {
	c := &connection{commands: commands, closed: make(chan struct{}), waiting: map[int]chan frame{}}
	go func() {
		defer close(c.closed)
		for reader := bufio.NewReader(answers); ; {
			var f frame
			text, err := reader.ReadBytes(0)
			if err != nil || json.Unmarshal(text[:len(text)-1], &f) != nil {
				return
			}
			if f.ID == 0 {
				onEvent(f.Method, f.Params)
				continue
			}
			c.mu.Lock()
			c.waiting[f.ID] <- f
			delete(c.waiting, f.ID)
			c.mu.Unlock()
		}
	}()
	return c
}

// call sends a command to a session, or with none to the browser, and decodes the answer into any result.
func (c *connection) call(ctx context.Context, session, method string, params object, result any) error {
	answer := make(chan frame, 1)
	c.mu.Lock()
	c.lastID++
	c.waiting[c.lastID] = answer
	command := object{"id": c.lastID, "method": method, "params": params}
	c.mu.Unlock()
	if params == nil {
		delete(command, "params")
	}
	if session != "" {
		command["sessionId"] = session
	}
	text, err := json.Marshal(command)
	if err == nil {
		_, err = c.commands.Write(append(text, 0))
	}
	if err != nil {
		return err
	}

	select {
	case f := <-answer:
		if f.Error != nil {
			return fmt.Errorf("%s: %s", method, f.Error.Message)
		} else if result == nil {
			return nil
		}
		return json.Unmarshal(f.Result, result)
	case <-c.closed:
		return errors.New("the browser has gone")
	case <-ctx.Done():
		return fmt.Errorf("%s: %w", method, ctx.Err())
	}
}
