package broker_test

import (
	"fmt"
	"testing"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/subscriber"
)

var byID = route.Selector{Name: "id", Select: func(m *producer.Message) (string, bool) { return m.ID, true }}

func TestRoutedOutSubscribersCountAsAckedWithoutBeingTouched(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		s := w.script("k")
		selections := 0
		counting := route.Selector{Name: "id", Select: func(m *producer.Message) (string, bool) {
			selections++
			return m.ID, true
		}}
		members := make([]subscriber.Member, 1000)
		for i := range members {
			members[i] = subscriber.Member{ID: fmt.Sprint(i), Route: route.Equals(counting, fmt.Sprint("e", i))}
		}
		cohort, err := w.SubscribeAll(s.stream(), members)
		w.want(err == nil, "subscribe: %v", err)

		s.give("x1", "e7")
		s.wantCalls("open", "x1=1000/0/0")
		puppet{cohort[8], w}.pass()
		puppet{cohort[7], w}.finish("e7")
		s.wantCalls("e7=1000/0/0")
		w.want(selections == 2, "the selector ran %d times for two messages", selections)
	})
}

func TestVacantMemberFailsOnlyTheMessagesInItsRoute(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		s := w.script("k")
		s.start("a").keepUp()
		s.joinAs(subscriber.Member{ID: "b", Durable: true, Route: route.Equals(byID, "e2")}).Abort()
		s.give("e1", "e2")
		s.wantOutcomes("e1=2/0/0 e2=1/1/0")

		b := s.joinAs(subscriber.Member{ID: "b", Durable: true, Route: route.Equals(byID, "e3")})
		s.give("e2", "e3")
		b.finish("e3")
		s.wantOutcomes("e2=2/0/0 e3=2/0/0")
	})
}

func TestSubscriberThatJoinsInMidBatchGetsTheRest(t *testing.T) {
	scenario(t, broker.Options{QueueSize: 1}, func(w *world) {
		s := w.script("k")
		a := s.start("a")
		s.give("e1", "e2")
		b := s.joinAs(subscriber.Member{ID: "b", Route: route.Equals(byID, "e2")})
		a.finish("e1", "e2")
		b.finish("e2")
		s.wantOutcomes("e1=1/0/0 e2=2/0/0")
	})
}

func TestPanickingSelectorLosesNothing(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		s := w.script("k")
		broken := route.Selector{Name: "broken", Select: func(*producer.Message) (string, bool) { panic("boom") }}
		a := s.joinAs(subscriber.Member{ID: "a", Route: route.Equals(broken, "x")})
		s.give("e1")
		a.finish("e1")
		s.wantCalls("open", "e1=1/0/0")
		w.want(w.logs.count("panic: boom") == 1, "the panic was not logged")
	})
}

func TestUnwantedMessagesKeepTheirLanesAndPlaces(t *testing.T) {
	scenario(t, broker.Options{}, func(w *world) {
		s := w.script("k")
		a := s.joinAs(subscriber.Member{ID: "a", Route: route.Equals(byID, "a3")})
		b := s.joinAs(subscriber.Member{ID: "b", Route: route.Equals(byID, "b1")})
		s.give("a1", "a2", "a3", "a4", "a5", "c1", "c2", "b1", "b2", "b3")
		s.wantCalls("open", "a1=2/0/0 a2=2/0/0", "c1=2/0/0 c2=2/0/0")
		w.want(w.Status()[0].Outstanding == 6, "status is %+v", w.Status())
		a.finish("a3")
		s.wantCalls("a3=2/0/0 a4=2/0/0 a5=2/0/0")
		b.finish("b1")
		s.wantCalls("b1=2/0/0 b2=2/0/0 b3=2/0/0")
	})
}
