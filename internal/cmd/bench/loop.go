package main

import (
	"context"
	"encoding/json"
	"fmt"
	"runtime/debug"

	"cel.dev/cel-go/cel"
)

// loopReport is how many messages the plain loop handles for each line that it prints.
const loopReport = 100

// A plainLoop decodes each message of a workload, which it has in memory, and runs every trigger's CEL program on it.
type plainLoop struct{ workload workload }

func (plainLoop) String() string { return "plain loop over the CEL programs" }

func (p plainLoop) run(ctx context.Context, _ *lab, dir string) (sample, error) {
	cmd, err := childJob{Role: loopRole, Workload: p.workload}.command(ctx)
	if err != nil {
		return sample{}, err
	}
	var lines lineCounter
	cmd.Stdout = &lines
	return observe(ctx, cmd, dir, p.workload.Messages, func(context.Context) (int, error) {
		return min(int(lines.lines.Load())*loopReport, p.workload.Messages), nil
	})
}

// loopOverPrograms is the plain loop's process.
func loopOverPrograms(job childJob) error {
	debug.SetGCPercent(400)
	w := job.Workload
	env, err := cel.NewEnv(cel.Variable("body", cel.DynType))
	if err != nil {
		return err
	}
	programs := make([]cel.Program, w.Triggers)
	for k := range programs {
		checked, issues := env.Compile(w.condition(k))
		if err := issues.Err(); err != nil {
			return err
		}
		if programs[k], err = env.Program(checked, cel.EvalOptions(cel.OptOptimize)); err != nil {
			return err
		}
	}
	var bodies [][]byte
	for o := range w.orders() {
		bodies = append(bodies, o.body)
	}

	fired := 0
	for n, text := range bodies {
		var body map[string]any
		if err := json.Unmarshal(text, &body); err != nil {
			return err
		}
		input, err := cel.NewActivation(map[string]any{"body": body})
		if err != nil {
			return err
		}
		for _, program := range programs {
			if result, _, err := program.Eval(input); err == nil && result.Value() == true {
				fired++
			}
		}
		if (n+1)%loopReport == 0 || n+1 == len(bodies) {
			fmt.Println(fired)
		}
	}
	if fired != w.events() {
		return fmt.Errorf("fired %d times, want %d", fired, w.events())
	}
	return nil
}
