//go:build unix

package task_test

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"slices"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/task"
)

// Each event fans out into two tasks, and their results are joined into one output.
func Example() {
	pipeline, err := task.New(task.Config{
		Command: []string{"wc"},
		Arrange: func(_ context.Context, window []persist.Event, _ []task.Task) (tasks []task.Task, _ error) {
			for i, event := range window {
				tasks = append(tasks,
					task.Task{Events: []int{i}, Args: []string{"-c"}, Stdin: event.Data},
					task.Task{Events: []int{i}, Args: []string{"-w"}, Stdin: event.Data})
			}
			return tasks, nil
		},
		OnEvent: func(_ context.Context, _ persist.Event, results []task.Result) ([]sink.Output, error) {
			slices.SortFunc(results, func(a, b task.Result) int { return slices.Compare(a.Task.Args, b.Task.Args) })
			data := fmt.Appendf(nil, `{"bytes":%s,"words":%s}`,
				bytes.TrimSpace(results[0].Stdout), bytes.TrimSpace(results[1].Stdout))
			return []sink.Output{{To: []string{"archive"}, Data: data}}, nil
		},
	})
	if err != nil {
		log.Fatal(err)
	}

	// As the Sink of a sink.Target, the pipeline would be given its batches by a sink.Dispatcher.
	batch := &sink.Batch{Events: []persist.Event{{Data: []byte(`"read me twice"`)}}}
	if err := pipeline.Deliver(context.Background(), batch); err != nil {
		log.Fatal(err)
	}
	for _, output := range batch.Outputs() {
		fmt.Printf("%s gets %s\n", output.To[0], output.Data)
	}
	// Output: archive gets {"bytes":15,"words":3}
}
