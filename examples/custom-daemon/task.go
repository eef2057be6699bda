package main

import (
	"bytes"
	"context"
	"fmt"

	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/task"
)

type wordCountSettings struct {
	To []string `key:"to,required" doc:"The sinks that get the counts."`
}

// Forwards has `check` look for unknown sinks and loops.
func (s *wordCountSettings) Forwards() []string { return s.To }

func (s *wordCountSettings) Task(kind.SinkEnvironment) (task.Config, error) {
	return task.Config{
		Command: []string{"wc", "-w"},
		Arrange: func(_ context.Context, window []persist.Event, _ []task.Task) (tasks []task.Task, _ error) {
			for i, event := range window {
				tasks = append(tasks, task.Task{Events: []int{i}, Stdin: event.Data})
			}
			return tasks, nil
		},
		OnTask: func(_ context.Context, result task.Result) ([]sink.Output, error) {
			data := fmt.Appendf(nil, `{"words":%s}`, bytes.TrimSpace(result.Stdout))
			return []sink.Output{{To: s.To, Data: data}}, nil
		},
	}, nil
}
