package triggers_test

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

var fromHex = codec.Func(func(_ context.Context, m *producer.Message, _ codec.Limits) (codec.Decoded, error) {
	body, err := hex.DecodeString(string(m.Body))
	return codec.Decoded{Key: m.Key, Body: body}, err
})

func (r *rig) splitBy(expression string) {
	r.Helper()
	var err error
	r.stream.Split, err = match.Split(expression, r.stream.Format, r.stream.MaxParts)
	r.check(err)
}

func (r *rig) addMatch(config match.Config) {
	r.Helper()
	trigger, err := match.New(config)
	r.check(err)
	r.stream.Triggers["echo"] = trigger
}

func (r *rig) wantData(want ...string) {
	r.Helper()
	synctest.Wait()
	var got []string
	for _, e := range r.store.Events() {
		got = append(got, string(e.Data))
	}
	if diff := cmp.Diff(want, got); diff != "" {
		r.Fatalf("the events' data (-want +got):\n%s", diff)
	}
}

// wantSettled checks the dead letters, each as "trigger body: phrase of its reason", and how many the broker has.
func (r *rig) wantSettled(atBroker int, want ...string) {
	r.Helper()
	letters := r.store.DeadLetters()
	for _, text := range want {
		start, phrase, _ := strings.Cut(text, ": ")
		if !slices.ContainsFunc(letters, func(d persist.DeadLetter) bool {
			return d.Trigger+" "+string(d.Body) == start && strings.Contains(d.Reason, phrase)
		}) {
			r.Errorf("there is no dead letter like %q in %+v", text, letters)
		}
	}
	if len(letters) != len(want) || len(r.queue.DeadLetters()) != atBroker || r.queue.Unsettled() > 0 {
		r.Errorf("the store has %d dead letters and the broker %d, with %d unsettled",
			len(letters), len(r.queue.DeadLetters()), r.queue.Unsettled())
	}
}

func TestEachPartIsAMessageOfItsOwn(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		var empty atomic.Int64
		r.config.Broker.OnAdvance = func(a broker.Advance) { empty.Add(int64(a.Empty)) }
		r.splitBy("body.items")
		r.stream.Identity, _ = match.Identity("body.id", triggers.JSON)
		r.addMatch(match.Config{When: "body > 0 && parent.id != 'x'", Emit: "[id, parent.id, body]"})
		r.publish(`{"id":"a","items":[1.50,0,18446744073709551617]}`, `{"items":[]}`, `{}`, `{"items":null}`,
			`{"id":"a","items":[1.50]}`, `{"id":"b","items":["text",4]}`, `{"items":7}`, `{"id":"x","items":[9]}`)
		r.check(r.drain())

		r.wantData(`["0/a","a",1.50]`, `["2/a","a",18446744073709551617]`, `["1/b","b",4]`)
		r.wantSettled(1, `echo "text": when`, ` {"items":7}: split: the result is a number, want a list`)
		if empty.Load() != 3 {
			r.Errorf("%d messages were counted as empty", empty.Load())
		}
	})
}

func TestTextIsSplitIntoText(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Format = triggers.Text
		r.splitBy(`body.split(",")`)
		r.addMatch(match.Config{When: `parent.startsWith("a") && body != "b"`})
		r.publish("a,b,,c", "z")
		r.check(r.drain())
		r.wantData(`"a"`, `""`, `"c"`)
	})
}

func TestAMessageThatExpandsPastALimitIsOneDeadLetter(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.MaxParts, r.stream.MaxBodyBytes, r.stream.MaxDepth = 3, 40, 3
		r.splitBy(`body.items.map(i, i == "wide" ? dyn(body) : i == "deep" ? dyn([[[[1]]]]) : i)`)
		bodies := []string{`{"items":[1,2,3,4]}`, `{"items":["wide","wide"]}`, `{"items":[1,"deep"]}`}
		r.publish(append(bodies, `{"items":[1,2,3]}`)...)
		r.check(r.drain())
		r.wantData("1", "2", "3")
		r.wantSettled(3, " "+bodies[0]+": more parts than the limit of 3", " "+bodies[1]+": together are over the limit",
			" "+bodies[2]+": part 1: the body is nested 4 deep")
	})
}

func TestAMessageWaitsForAllItsParts(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.splitBy("body")
		r.config.ParkAfter, r.config.CallTimeout = time.Hour, time.Hour
		release := make(chan struct{})
		r.stream.Triggers["echo"] = triggers.Func(func(ctx context.Context, call *triggers.Call) error {
			if string(call.Message.Body) == "2" {
				<-release
			}
			return echo(ctx, call)
		})
		r.publish("[1,2]", "[]")
		_, stop := r.start()
		time.Sleep(time.Second)
		r.wantData("1")
		if r.queue.Unsettled() != 2 {
			r.Error("a message was acknowledged before a part, or before the message ahead of it")
		}
		close(release)
		time.Sleep(time.Second)
		r.wantData("1", "2")
		r.wantSettled(0)
		r.check(stop())
	})
}

func TestADecodersRefusalKeepsTheOriginalBytes(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Decoder = codec.Chain(fromHex, fromHex)
		r.addMatch(match.Config{When: "body > 0"})
		twice := func(text string) string { return hex.EncodeToString([]byte(hex.EncodeToString([]byte(text)))) }
		r.publish(twice("7"), "zz", twice("{"), twice(`"a"`))
		r.check(r.drain())
		r.wantData("7")
		r.wantSettled(3, " zz: invalid byte", " "+twice("{")+": invalid JSON", `echo "a": when`)
		if last := r.queue.DeadLetters()[2].Message; string(last.Body) != twice(`"a"`) {
			r.Errorf("the broker's dead letter has %q", last.Body)
		}
	})
}

func TestAnUnavailableDecoderHoldsTheStream(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		var away atomic.Bool
		away.Store(true)
		r.stream.Decoder = codec.Func(func(ctx context.Context, m *producer.Message, _ codec.Limits) (codec.Decoded, error) {
			switch body := string(m.Body); {
			case away.Load() && body == "2":
				return codec.Decoded{}, fmt.Errorf("%w: no registry", codec.ErrUnavailable)
			case away.Load() && body == "3":
				<-ctx.Done()
				return codec.Decoded{}, errors.New("it never answered")
			case body == "4":
				panic("boom")
			}
			return codec.Decoded{Body: m.Body}, nil
		})
		r.publish("1", "2", "3", "4")
		r.wantError(r.drain(), "no registry")
		r.wantData("1")

		runner, stop := r.start()
		time.Sleep(time.Hour)
		r.wantError(runner.Status().Err(), "no registry")
		away.Store(false)
		time.Sleep(10 * time.Second)
		r.check(runner.Status().Err())
		r.wantData("1", "2", "3")
		r.wantSettled(1, " 4: boom")

		away.Store(true)
		r.publish("3")
		time.Sleep(time.Minute)
		r.wantError(runner.Status().Err(), "it never answered")
		r.check(stop())
		if r.queue.Unsettled() != 1 || len(r.store.DeadLetters()) != 1 {
			r.Error("the message that could not be decoded was settled")
		}
	})
}

func TestALargeBatchKeepsItsOrderThroughRefusalsAndOutages(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		var bodies, want, identified []string
		for n := range 600 {
			want = append(want, fmt.Sprint(n))
			bodies = append(bodies, hex.EncodeToString([]byte(want[n])))
		}
		var outages atomic.Int64
		r.stream.Decoder = codec.Func(func(ctx context.Context, m *producer.Message, l codec.Limits) (codec.Decoded, error) {
			if string(m.Body) == bodies[400] && outages.Add(1) <= 3 {
				return codec.Decoded{}, codec.ErrUnavailable
			}
			return fromHex(ctx, m, l)
		})
		r.stream.Identity = func(m *producer.Message) (string, error) {
			identified = append(identified, string(m.Body))
			return "", nil
		}
		r.addMatch(match.Config{})
		r.publish(slices.Insert(slices.Clone(bodies), 200, "zz")...)
		r.check(r.drain())
		r.wantData(want...)
		r.wantSettled(1, " zz: invalid byte")
		if !slices.Equal(identified, want) {
			r.Errorf("Identity was given %q", identified)
		}
	})
}

func TestSmallMessagesThatExpandAreNotAllHeldAtOnce(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		var decoded atomic.Int64
		large := bytes.Repeat([]byte("a"), 1<<20)
		r.stream.Format, r.config.Broker.HighBytes, r.config.ParkAfter = triggers.Bytes, 8<<20, time.Hour
		r.stream.Decoder = codec.Func(func(context.Context, *producer.Message, codec.Limits) (codec.Decoded, error) {
			decoded.Add(1)
			return codec.Decoded{Body: large}, nil
		})
		release := make(chan struct{})
		r.stream.Triggers["echo"] = triggers.Func(func(context.Context, *triggers.Call) error {
			<-release
			return nil
		})
		r.publish(slices.Repeat([]string{"x"}, 200)...)
		_, stop := r.start()
		time.Sleep(time.Second)
		if held := decoded.Load(); held > 12 {
			r.Errorf("%d MiB are held", held)
		}
		close(release)
		time.Sleep(time.Second)
		r.wantSettled(0)
		r.check(stop())
	})
}

func TestAStoreThatWouldLoseParentsIsRefused(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.splitBy("body")
		type parkingStore interface {
			persist.Appender
			persist.Parking
		}
		r.config.Store, r.config.Streams = struct{ parkingStore }{r.store}, map[string]triggers.Stream{"s": r.stream}
		_, err := triggers.NewRunner(r.config)
		r.wantError(err, "not a persist.PartKeeper")
	})
}
