package progress

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/producer"
)

type (
	plainSource     struct{ producer.Source }
	reportingSource struct {
		producer.Source
		producer.BacklogReporter
	}
)

var errDown = errors.New("the broker is down")

func opened() *Tracker {
	t := NewTracker()
	t.NoteOpen(time.Now(), reportingSource{})
	return t
}

func (t *Tracker) hear(backlog producer.Backlog, err error) {
	t.NoteAnswer(Answer{Asked: time.Now(), Backlog: backlog, Err: err, Idle: func() bool { return false }})
}

func TestWhatAnAnswerVouchesFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		now := time.Now()
		earlier := now.Add(-time.Minute)
		for name, c := range map[string]struct {
			backlog producer.Backlog
			err     error
			idle    bool
			want    Position
		}{
			"a time": {
				backlog: producer.Backlog{Messages: 9, CaughtUpTo: earlier, Scope: producer.GroupScope},
				want:    Position{earlier, producer.GroupScope, Full},
			},
			"a time from before the clock stepped back": {
				backlog: producer.Backlog{CaughtUpTo: now.Add(time.Hour)}, want: Position{Support: Full},
			},
			"a failure":             {backlog: producer.Backlog{CaughtUpTo: earlier}, err: errDown, idle: true},
			"not caught up":         {backlog: producer.Backlog{Messages: 9}, idle: true},
			"only a count, of none": {want: Position{UpTo: now, Support: WhenEmpty}},
			"only a count, of some": {
				backlog: producer.Backlog{Messages: 9, CaughtUp: true}, idle: true, want: Position{Support: WhenEmpty},
			},
			"no count, while idle": {
				backlog: producer.Backlog{Messages: -1, CaughtUp: true}, idle: true,
				want: Position{UpTo: now, Support: WhenEmpty},
			},
			"no backlog, while idle": {err: errors.ErrUnsupported, idle: true, want: Position{UpTo: now, Support: None}},
			"no backlog, while busy": {err: errors.ErrUnsupported, want: Position{Support: None}},
		} {
			tracker := opened()
			tracker.NoteAnswer(Answer{Asked: now, Backlog: c.backlog, Err: c.err, Idle: func() bool { return c.idle }})
			if got := tracker.Position(); got != c.want {
				t.Errorf("%s gives %+v, want %+v", name, got, c.want)
			}
		}
	})
}

func TestPositionKeepsAMonotonicReading(t *testing.T) {
	tracker := opened()
	tracker.hear(producer.Backlog{CaughtUpTo: time.Now().UTC()}, nil)
	if upTo := tracker.Position().UpTo; upTo == upTo.Round(0) { //nolint:staticcheck // only == sees that reading
		t.Errorf("%v would follow a step of the wall clock", upTo)
	}
}

func TestWaiterIsWokenByNewsAndThePositionNeverGoesBack(t *testing.T) {
	tracker, wake, due := opened(), make(chan struct{}, 1), time.Now().Add(-time.Minute)
	if tracker.Reached(due, true, wake) || len(tracker.Wanted()) == 0 || !tracker.Awaited().Equal(due) {
		t.Fatal("a time was reached with no answer, or no answer was asked for")
	}
	tracker.hear(producer.Backlog{CaughtUpTo: due}, nil)
	tracker.hear(producer.Backlog{CaughtUpTo: due.Add(-time.Hour)}, nil)
	tracker.hear(producer.Backlog{}, errDown)
	if len(wake) == 0 || !tracker.Reached(due, false, wake) || tracker.Reached(due.Add(1), true, wake) {
		t.Errorf("the position is %+v, want %v and a wake-up", tracker.Position(), due)
	}
}

func TestClockStandsInOnlyForASourceThatCannotAnswer(t *testing.T) {
	tracker, wake := NewTracker(), make(chan struct{}, 1)
	want := func(when string, byClock bool) {
		t.Helper()
		if tracker.Reached(time.Now(), true, wake) != byClock || tracker.Reached(time.Now().Add(time.Hour), false, wake) {
			t.Errorf("%s, the clock's word should count: %t", when, byClock)
		}
	}
	want("before the opening", false)
	tracker.NoteOpen(time.Now(), reportingSource{})
	tracker.hear(producer.Backlog{Messages: 9}, nil)
	want("in the first backlog", false)
	tracker.hear(producer.Backlog{Messages: 9, CaughtUp: true}, nil)
	want("after it, with no time given", true)
	tracker.hear(producer.Backlog{}, errDown)
	want("in an outage", false)
	tracker.NoteOpen(time.Now(), plainSource{})
	want("with no backlog", true)
}

func TestTimeOnAMessageIsDoubtedIfItCouldBeThatOfALateReading(t *testing.T) {
	for name, interrupt := range map[string]func(*Tracker){
		"reopening":    func(t *Tracker) { t.NoteOpen(time.Now(), reportingSource{}) },
		"outage":       func(t *Tracker) { t.hear(producer.Backlog{}, errDown) },
		"store outage": func(t *Tracker) { t.NoteInterruption(time.Now()) },
		"freeze":       func(*Tracker) { time.Sleep(time.Minute) },
	} {
		synctest.Test(t, func(t *testing.T) {
			tracker, caughtUp := opened(), time.Now()
			want := func(stamped, want time.Time) {
				t.Helper()
				if got := tracker.EarliestArrival(stamped, 0, time.Now()); !got.Equal(want) {
					t.Errorf("%s: a message of %v came no earlier than %v, want %v", name, stamped, got, want)
				}
			}
			tracker.hear(producer.Backlog{CaughtUpTo: caughtUp}, nil)
			time.Sleep(2 * time.Second)
			tracker.hear(producer.Backlog{CaughtUpTo: caughtUp}, nil)
			interrupt(tracker)
			tracker.NotePoll()
			want(time.Now(), caughtUp)
			want(caughtUp.Add(time.Second), caughtUp.Add(time.Second))
			want(caughtUp.Add(-time.Hour), caughtUp)

			tracker.hear(producer.Backlog{CaughtUpTo: time.Now()}, nil)
			time.Sleep(time.Second)
			tracker.NotePoll()
			want(time.Now(), time.Now())
			want(time.Now().Add(time.Hour), time.Now())
		})
	}
}
