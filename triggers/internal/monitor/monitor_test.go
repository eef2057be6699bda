package monitor_test

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers/internal/monitor"
)

const giveUpAfter = 30 * time.Second

var errDown = errors.New("connection refused")

// A rig is a running monitor, and the manager and the triggers that it asks.
type rig struct {
	*testing.T
	*monitor.Monitor

	mu      sync.Mutex
	backlog producer.Backlog
	err     error
	probes  int
}

func run(t *testing.T, steps func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, err: broker.ErrNotOpen}
		r.Monitor = monitor.New(monitor.Config{
			Name: "s", Manager: r, Triggers: r, IsHeldUp: func() bool { return false }, GiveUpAfter: giveUpAfter,
			Logger: slog.New(slog.DiscardHandler),
		})
		go r.Monitor.Run(t.Context(), monitor.RunningPeriod)
		steps(r)
	})
}

func (r *rig) Backlog(context.Context, string) (producer.Backlog, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.probes++
	return r.backlog, r.err
}

func (*rig) Flush(context.Context, string) error { return nil }
func (*rig) Status() []broker.Status             { return []broker.Status{{Key: "s"}} }
func (*rig) TriggerCount() int                   { return 1 }
func (*rig) HasTimers() bool                     { return true }

// answer sets what the source says, and waits for the monitor to ask.
func (r *rig) answer(backlog producer.Backlog, err error) {
	r.mu.Lock()
	r.backlog, r.err = backlog, err
	r.mu.Unlock()
	time.Sleep(monitor.RunningPeriod + time.Second)
}

func (r *rig) report() monitor.Report { return r.Report(broker.Status{}) }

func (r *rig) hasWarning(phrase string) bool {
	return strings.Contains(strings.Join(r.report().Diagnosis.Warnings, "\n"), phrase)
}

func (r *rig) wantDrained(wantDone bool, wantCause error) {
	r.Helper()
	if done, cause := r.Drained(); done != wantDone || !errors.Is(cause, wantCause) {
		r.Fatalf("Drained gave %v and %v, want %v and %v", done, cause, wantDone, wantCause)
	}
}

func TestLagIsUnknownWhileTheBrokerIsDown(t *testing.T) {
	run(t, func(r *rig) {
		if report := r.report(); report.Err == nil || report.LagMessages >= 0 {
			r.Errorf("before the first answer: %+v", report)
		}
		r.NotePoll(time.Now().Add(-time.Hour))
		r.answer(producer.Backlog{Messages: 7}, nil)
		if report := r.report(); report.Err != nil || report.LagMessages != 7 || report.LagAge < time.Hour {
			r.Errorf("with a backlog: %+v", report)
		}
		r.answer(producer.Backlog{}, errDown)
		if report := r.report(); !errors.Is(report.Err, errDown) || report.LagMessages >= 0 {
			r.Errorf("in an outage: %+v", report)
		}
		r.answer(producer.Backlog{}, nil)
		if report := r.report(); report.Err != nil || report.LagMessages != 0 || report.LagAge != 0 {
			r.Errorf("after the outage: %+v", report)
		}
	})
}

func TestADrainOutlastsAShortOutageAndNotALongOne(t *testing.T) {
	run(t, func(r *rig) {
		r.answer(producer.Backlog{Messages: 1}, nil)
		r.answer(producer.Backlog{}, errDown)
		r.wantDrained(false, nil)
		time.Sleep(giveUpAfter)
		r.wantDrained(true, errDown)
		r.answer(producer.Backlog{CaughtUp: true}, nil)
		r.wantDrained(true, nil)
	})
}

func TestADrainGivesUpOnAStreamThatAnswersButKeepsFailing(t *testing.T) {
	for _, advances := range []bool{false, true} {
		run(t, func(r *rig) {
			for range 3 {
				r.wantDrained(false, nil)
				time.Sleep(giveUpAfter / 2)
				r.answer(producer.Backlog{Messages: 1}, nil)
				time.Sleep(giveUpAfter / 2)
				if advances {
					r.NoteAdvance()
				}
				r.NoteStreamFailure(errDown)
				r.answer(producer.Backlog{Messages: 1}, nil)
			}
			if done, _ := r.Drained(); done == advances {
				r.Errorf("the stream advances between failures: %v, and is given up on: %v", advances, done)
			}
		})
	}
}

func TestTimersThatWaitMakeProbesFrequentButBounded(t *testing.T) {
	run(t, func(r *rig) {
		r.answer(producer.Backlog{Messages: 1}, nil)
		due := time.Now()
		wake := make(chan struct{}, 1)
		for time.Since(due) < 2*time.Minute {
			if r.Progress().Reached(due, false, wake) {
				r.Fatal("a stream with a backlog has caught up")
			}
			<-wake
		}
		r.Progress().Reached(due, false, wake)
		synctest.Wait()
		r.mu.Lock()
		perSecond := r.probes / 120
		r.mu.Unlock()
		if perSecond < 4 || perSecond > 6 {
			r.Errorf("there were %d probes a second, want about 5", perSecond)
		}
		if !r.hasWarning("more than a minute overdue") {
			r.Error("there is no warning of the timers")
		}

		r.answer(producer.Backlog{}, nil)
		time.Sleep(monitor.RunningPeriod)
		if !r.Progress().Reached(due, false, wake) || r.hasWarning("overdue") {
			r.Error("the timers still wait, or are still warned of")
		}
	})
}

func TestWarningsComeAndGo(t *testing.T) {
	run(t, func(r *rig) {
		r.answer(producer.Backlog{}, errors.ErrUnsupported)
		if !r.hasWarning("timers follow the clock alone") {
			r.Error("there is no warning of a source with no backlog")
		}
		r.NoteEarlyTimer("burst", 10)
		if !r.hasWarning(`"burst" reached its limit of 10 keys`) {
			r.Error("there is no warning of the early timer")
		}
		time.Sleep(time.Hour)
		r.answer(producer.Backlog{CaughtUpTo: time.Now()}, nil)
		if warnings := r.report().Diagnosis.Warnings; len(warnings) > 0 {
			r.Errorf("these warnings remain: %q", warnings)
		}
	})
}
