package servicebus_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/servicebustest"
)

func TestAPropertyThatTheSDKCannotDecodeCostsOnlyItsMessage(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"CharUTF32", "Decimal32", "Decimal64", "Decimal128"} {
		for _, sessions := range []bool{false, true} {
			t.Run(fmt.Sprint(kind, "/sessions=", sessions), func(t *testing.T) {
				s := fakeStream(t, settings{Sessions: sessions})
				s.publish("before")
				s.SendWithProperty("only", "odd", "price", kind)
				s.publish("after")

				r := s.open()
				held := r.Take(3)
				leasedtest.WantBodies(t, held, "before", "odd", "after")
				readertest.WantError(t, held[1].Defect, `"price"`, "decimal")
				r.Settle(readertest.Acked, held[0])
				r.Settle(leasedtest.Rejected(held[1].Defect.Error()), held[1])
				r.Settle(readertest.Acked, held[2])
				stats := s.awaitStats("the queue to empty", func(stats servicebustest.Stats) bool { return stats.Messages == 0 })
				if stats.Completed != 2 || stats.Failures != 0 || held[0].Defect != nil || held[2].Defect != nil {
					t.Errorf("the stand-in counted %+v", stats)
				}
				r.AwaitCaughtUpTo(time.Now())
			})
		}
	}
}

func TestAThrottledSurveyKeepsTheConnectionAndClaimsNoProgress(t *testing.T) {
	onEachKind(t, func(t *testing.T, s *stream) {
		t.Helper()
		s.SetFaults(servicebustest.Faults{ThrottleSurveys: true})
		r := s.open()
		s.publish("a")
		r.Settle(readertest.Acked, r.Take(1)...)
		s.awaitStats("many surveys", func(stats servicebustest.Stats) bool { return stats.Surveys > 12 })
		if backlog, err := r.Backlog(); err != nil || backlog.CaughtUp || backlog.Messages >= 0 || s.log.Has("503") {
			t.Errorf("the backlog is %+v, or the connection failed: %v", backlog, err)
		}
		s.SetFaults(servicebustest.Faults{})
		r.AwaitCaughtUpTo(time.Now())
	})
}

func TestSessionsShareOneToken(t *testing.T) {
	s := fakeStream(t, settings{Sessions: true})
	front, trust := relay.StartTLS(t, s.Addr)
	s.config.ConnectionString, s.config.Namespace, s.config.ClientOptions.TLSConfig = "", front.Addr, trust
	var tokens atomic.Int32
	s.config.Credential = credential(func(context.Context) (string, error) {
		tokens.Add(1)
		return servicebustest.BearerToken, nil
	})
	for _, session := range []string{"a", "b", "c"} {
		s.publishIn(session, session)
	}
	s.open().Drain()
	s.awaitStats("several surveys", func(stats servicebustest.Stats) bool { return stats.Surveys > 4 })
	if tokens.Load() != 1 {
		t.Errorf("%d tokens were fetched", tokens.Load())
	}
}
