package servicebus_test

import (
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/servicebustest"
	"github.com/triggerd/triggerd/producer"
)

func TestEveryKindOfBodyIsRead(t *testing.T) {
	s := fakeStream(t, settings{})
	r := s.open()
	type body = azservicebus.AMQPAnnotatedMessageBody
	for want, sent := range map[string]body{
		"":        {Data: [][]byte{{}}},
		"ab":      {Data: [][]byte{[]byte("a"), []byte("b")}},
		"text":    {Value: "text"},
		"binary":  {Value: []byte("binary")},
		`{"n":7}`: {Value: map[string]any{"n": int64(7)}},
		"[1,2,3]": {Sequence: [][]any{{1, 2}, {3}}},
	} {
		s.SendAMQP(&azservicebus.AMQPAnnotatedMessage{Body: sent})
		if m := r.Take(1)[0]; m.Body == nil || string(m.Body) != want || m.Defect != nil {
			t.Errorf("got %#v with the defect %v, want %q", m.Body, m.Defect, want)
		}
	}
	s.SendAMQP(&azservicebus.AMQPAnnotatedMessage{Body: body{Value: math.Inf(1)}})
	readertest.WantError(t, r.Take(1)[0].Defect, "no JSON form")
}

func TestPropertiesBecomeHeaders(t *testing.T) {
	s := fakeStream(t, settings{})
	s.Send(&azservicebus.Message{
		MessageID: new("m1"), CorrelationID: new("c1"), Subject: new("system"), ContentType: new("text/plain"),
		ApplicationProperties: map[string]any{
			"subject": "mine", "big": int64(math.MinInt64), "ok": true, "raw": []byte{0xff}, "at": time.UnixMilli(1500),
		},
	})
	got := map[string]string{}
	for _, h := range s.open().Take(1)[0].Headers {
		got[h.Name] = string(h.Value)
	}
	if diff := cmp.Diff(map[string]string{
		"message_id": "m1", "correlation_id": "c1", "subject": "mine", "content_type": "text/plain",
		"big": "-9223372036854775808", "ok": "true", "raw": "\xff", "at": "1970-01-01T00:00:01.5Z",
	}, got); diff != "" {
		t.Error(diff)
	}
}

func TestLongStallIsBoundedAndUsesUpNoDeliveries(t *testing.T) {
	onEachKind(t, func(t *testing.T, s *stream) {
		t.Helper()
		s.config.MaxOutstandingMessages = 10
		all := leasedtest.Numbers(30)
		s.publish(all[0])
		r := s.open()
		polled := r.Take(1)
		s.publish(all[1:]...) // some are read ahead, and never polled

		time.Sleep(5 * shortLock / 2)
		if stats := s.Stats(); stats.Locked != 10 || stats.Failures != 0 {
			t.Errorf("the stand-in has %+v", stats)
		}
		if backlog, err := r.Backlog(); err != nil || backlog.CaughtUp {
			t.Errorf("the backlog is %+v, %v", backlog, err)
		}
		r.Settle(readertest.Acked, polled...)
		leasedtest.WantBodies(t, r.Serve(readertest.Acked, "an empty queue", s.isEmpty), all[1:]...)
	})
}

func TestSilentReceiverShowsAndIsReplaced(t *testing.T) {
	s := fakeStream(t, settings{})
	s.config.IdleTimeout = time.Second
	r := s.open()
	s.SilenceReceivers()
	s.publish("a")
	published := time.Now()
	leasedtest.WantBodies(t, r.Take(1), "a")
	backlog := r.AwaitBacklog("the count", func(b producer.Backlog) bool { return b.Messages == 1 })
	if backlog.CaughtUpTo.After(published) || !s.log.Has("idle while messages wait: nothing received for") {
		t.Errorf("the silence did not show in the backlog, %+v, or in the log", backlog)
	}
}

func TestIdleReceiverOnAnEmptyQueueIsLeftAlone(t *testing.T) {
	s := fakeStream(t, settings{})
	s.config.IdleTimeout = time.Millisecond
	s.open().AwaitCaughtUpTo(time.Now().Add(time.Second))
	if s.log.Has("idle") {
		t.Error("the receiver was replaced")
	}
}

func TestDetachedLinkCostsNoLock(t *testing.T) {
	s := fakeStream(t, settings{Lock: shortLock})
	s.publish("a", "b")
	r := s.open()
	held := r.Take(2)
	s.DetachReceivers()
	s.publish("c")
	held = append(held, r.Take(1)...)
	time.Sleep(3 * shortLock / 2)
	r.Settle(leasedtest.Rejected("no good"), held[0])
	r.Settle(readertest.Acked, held[1:]...)
	leasedtest.Await(t, "an empty queue", s.isEmpty)
	if stats, dead := s.Stats(), s.DeadLetters(); stats.Failures != 0 || len(dead) != 1 {
		t.Errorf("the stand-in has %+v and %d dead letters", stats, len(dead))
	}
}

func TestRecreatedEntityIsReadAgainWithNewIDs(t *testing.T) {
	onEachKind(t, func(t *testing.T, s *stream) {
		t.Helper()
		s.publish("old")
		r := s.open()
		old := r.Drain()
		s.Delete()
		r.AwaitUnhealthy("no entity")
		s.Create()
		s.publish("new")
		if m := r.Take(1)[0]; m.ID == old[0].ID || string(m.Body) != "new" {
			t.Errorf("%q came with ID %q, after %q", m.Body, m.ID, old[0].ID)
		}
	})
}

func TestMessageThatPanicsTheSDKCostsNoNeighbour(t *testing.T) {
	t.Parallel()
	for name, sessions := range map[string]bool{"plain": false, "sessions": true} {
		t.Run(name, func(t *testing.T) {
			s := fakeStream(t, settings{Sessions: sessions, Lock: shortLock, MaxDeliveries: 2})
			s.publish("before")
			s.Send(&azservicebus.Message{SessionID: new("only"), ApplicationProperties: map[string]any{"DeadLetterReason": 7}})
			s.publish("after")
			leasedtest.WantBodies(t, s.open().Serve(readertest.Acked, "an empty queue", s.isEmpty), "before", "after")
			if dead := s.DeadLetters(); len(dead) != 1 || !s.log.Has("not a string") {
				t.Errorf("%d dead letters, or the cause was not logged", len(dead))
			}
		})
	}
}

func TestSessionsAreLanesInOrder(t *testing.T) {
	t.Parallel()
	s := newStream(t, servicebustest.RealOrFake(t, settings{Sessions: true}))
	s.config.MaxSessions = 3
	want, got := map[string][]string{}, map[string][]string{}
	for session := range strings.SplitSeq("abcdefg", "") {
		want[session] = leasedtest.Numbers(40)
		s.publishIn(session, want[session]...)
	}
	for _, m := range s.open().Drain() {
		got[m.Lane] = append(got[m.Lane], string(m.Body))
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestBusySessionMakesWayForAnother(t *testing.T) {
	s := fakeStream(t, settings{Sessions: true})
	s.config.MaxSessions = 1
	s.publishIn("busy", "x")
	r := s.open()
	held := r.Take(1)
	s.publishIn("other", "y")
	leasedtest.Await(t, "the other session", func() bool {
		if locked := s.Stats().Sessions; locked > 1 {
			t.Fatalf("%d sessions are locked", locked)
		}
		s.publishIn("busy", "x")
		r.Settle(readertest.Acked, held...)
		held = r.Take(1)
		return slices.ContainsFunc(held, func(m *producer.Message) bool { return m.Lane == "other" })
	})
}
