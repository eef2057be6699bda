package main

import (
	"context"
	"strconv"

	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

type nthSettings struct {
	N int `key:"n,required" max:"1000000" doc:"How many matches make one event."`
}

func (s *nthSettings) Trigger(env kind.TriggerEnvironment) (triggers.Trigger, error) {
	matcher, err := match.New(match.Config{When: env.When, Emit: env.Emit, MaxSteps: env.MaxSteps, Vars: env.Vars})
	if err != nil {
		return nil, err
	}
	return everyNth{matcher, s.N}, nil
}

// everyNth keeps its count in the trigger's state, so the count survives restarts and ignores redeliveries.
type everyNth struct {
	matcher *match.Trigger
	n       int
}

func (t everyNth) Handle(ctx context.Context, call *triggers.Call) error {
	matched := &triggers.Call{Message: call.Message, Trigger: call.Trigger, Stream: call.Stream, Format: call.Format}
	if err := t.matcher.Handle(ctx, matched); err != nil {
		return err
	}
	if reason, rejected := matched.Rejection(); rejected {
		call.Reject(reason)
	}
	for _, event := range matched.Fired() {
		state, _ := call.Load("count")
		count, _ := strconv.Atoi(string(state.Value)) // 0 if there is no state yet
		count++
		if count >= t.n {
			call.Fire(event)
			count = 0
		}
		call.Save("count", triggers.State{Value: []byte(strconv.Itoa(count))})
	}
	return nil
}

// StateOptions and HandleTimer make the trigger a triggers.Stateful, although it sets no timers.
func (everyNth) StateOptions() triggers.StateOptions { return triggers.StateOptions{} }

func (everyNth) HandleTimer(context.Context, *triggers.Call, triggers.Timer) error { return nil }
