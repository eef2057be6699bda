package redis_test

import (
	"context"
	"errors"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/conn/redisconn"
	"github.com/triggerd/triggerd/internal/testing/redistest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/redis"
)

func TestMain(m *testing.M) {
	redisconn.SilenceSDK()
	goleak.VerifyTestMain(m)
}

var must, want, deliver = sinktest.Must, sinktest.Want, sinktest.Deliver

func open(t *testing.T, c redis.Config) *redis.Sink {
	t.Helper()
	return sinktest.Opened(redis.New(c))(t)
}

func keyOf(e persist.Event) ([]byte, error) { return e.Key, nil }

func entries(t *testing.T, server *redistest.Server, stream string) (all []map[string]any) {
	t.Helper()
	messages, err := server.Client.XRange(t.Context(), stream, "-", "+").Result()
	must(t, err)
	for _, message := range messages {
		all = append(all, message.Values)
	}
	return all
}

// behindRelay returns a URL for the server, and the relay if the server is one of our own.
func behindRelay(t *testing.T, server *redistest.Server) (string, *relay.Relay) {
	t.Helper()
	if server.Password == "" {
		return server.URL, nil
	}
	address, err := url.Parse(server.URL)
	must(t, err)
	network := relay.Start(t, address.Host)
	address.Host = network.Addr
	return address.String(), network
}

func TestConformanceOfAStream(t *testing.T) {
	sinktest.Run(t, func(t *testing.T) sinktest.Destination {
		t.Helper()
		server := redistest.Any(t)
		address, network := behindRelay(t, server)
		stream := server.Key("events")
		t.Cleanup(func() { server.Client.Del(context.Background(), "{"+stream+"}:delivered:test") })
		return sinktest.Destination{
			Relay: network,
			New:   func() sink.Sink { return open(t, redis.Config{URL: address, Stream: stream}) },
			Read: func() (records []sinktest.Record) {
				for _, e := range entries(t, server, stream) {
					records = append(records,
						sinktest.Record{ID: e["id"].(string), Key: e["key"].(string), Data: []byte(e["data"].(string))})
				}
				return records
			},
		}
	})
}

func TestConformanceOfKeys(t *testing.T) {
	sinktest.Run(t, func(t *testing.T) sinktest.Destination {
		t.Helper()
		server := redistest.Any(t)
		address, network := behindRelay(t, server)
		prefix := server.Key("event") + ":"
		return sinktest.Destination{
			Relay: network,
			New:   func() sink.Sink { return open(t, redis.Config{URL: address, KeyPrefix: prefix, TTL: 10 * time.Minute}) },
			Read: func() (records []sinktest.Record) {
				for _, key := range server.Client.Keys(t.Context(), prefix+"*").Val() {
					record := sinktest.Parse(t, []byte(server.Do("GET", key).(string)))
					if ttl := server.Do("TTL", key).(int64); key != prefix+record.ID || ttl < 1 || ttl > 600 {
						t.Errorf("key %q lasts %d seconds", key, ttl)
					}
					records = append(records, record)
				}
				return records
			},
		}
	})
}

func TestTheEntry(t *testing.T) {
	t.Parallel()
	server, event := redistest.Start(t, redistest.Options{TLS: true}), sinktest.Event("k\xff", `{"n": 1}`)
	must(t, deliver(t, open(t, redis.Config{URL: server.URL, TLS: server.TLS, Stream: "a"}), event))
	own := map[string]func(persist.Event) ([]byte, error){"who": keyOf}
	must(t, deliver(t, open(t, redis.Config{URL: server.URL, TLS: server.TLS, Stream: "{b}c", Fields: own}), event))
	if diff := cmp.Diff([]map[string]any{{
		"id": event.ID.String(), "trigger": "big-order", "stream": "orders", "message_id": event.MessageID, "key": "k\xff",
		"time": "2026-01-02T03:04:05.678Z", "data": `{"n": 1}`,
	}, {"who": "k\xff"}}, append(entries(t, server, "a"), entries(t, server, "{b}c")...)); diff != "" {
		t.Error(diff)
	}
	if got := server.Do("EXISTS", "{a}:delivered:test", "{b}c:delivered:test"); got != int64(2) {
		t.Errorf("the keys are %q", server.Do("KEYS", "*"))
	}
}

func TestTheStreamAndItsIDsAreBoundedAndSurviveARestart(t *testing.T) {
	t.Parallel()
	server, events := redistest.Start(t, redistest.Options{Durable: true}), sinktest.Events(600)
	s := open(t, redis.Config{URL: server.URL, Stream: "s", MaxLength: 100, Remember: 50})
	for i := 0; i < len(events); i += 20 {
		must(t, deliver(t, s, events[i:i+20]...))
	}
	length := server.Do("XLEN", "s").(int64)
	if remembered := server.Do("ZCARD", "{s}:delivered:test"); length < 100 || length > 200 || remembered != int64(50) {
		t.Errorf("%d entries and %d IDs", length, remembered)
	}
	server.Restart()
	if reasons := sinktest.Drain(t, s, events[550:]...); len(reasons) > 0 {
		t.Error(reasons)
	}
	if all := entries(t, server, "s"); len(all) != int(length) || all[len(all)-1]["id"] != events[599].ID.String() {
		t.Errorf("%d entries became %d", length, len(all))
	}
}

func TestAnEventsTextStaysBehindThePrefix(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.Options{})
	s := open(t, redis.Config{URL: server.URL, KeyPrefix: "p:", Key: keyOf, Value: keyOf})
	for _, text := range sinktest.Awkward {
		must(t, deliver(t, s, sinktest.WithText(text)))
		if got := server.Do("GET", "p:"+text); got != text || server.Do("TTL", "p:"+text) != int64(-1) {
			t.Errorf("%q gave %q", text, got)
		}
	}
	want(t, deliver(t, s, sinktest.Event("", "1")), "permanent", "key: it is empty")
	if got := server.Do("DBSIZE"); got != int64(len(sinktest.Awkward)) {
		t.Errorf("%d keys", got)
	}
}

func TestWhoIsToBlame(t *testing.T) {
	t.Parallel()
	server, events := redistest.Start(t, redistest.Options{}), sinktest.Events(2)
	c := redis.Config{URL: server.URL, Stream: "s"}
	s := open(t, c)

	server.Do("SET", "s", "a string")
	want(t, deliver(t, s, events...), "unavailable", "WRONGTYPE")
	server.Do("DEL", "s")
	server.Do("CONFIG", "SET", "maxmemory", "1")
	want(t, deliver(t, s, events...), "unavailable", "OOM")
	server.Do("CONFIG", "SET", "maxmemory", "0", "proto-max-bulk-len", "1mb")

	large := sinktest.Event("k0", `"`+strings.Repeat("x", 1<<20)+`"`)
	reasons := sinktest.Drain(t, s, events[0], large, events[1])
	if len(reasons) != 1 || !strings.Contains(reasons[0], "proto-max-bulk-len") || server.Do("XLEN", "s") != int64(2) {
		t.Errorf("dead letters: %q", reasons)
	}

	c.Password = "hunter2"
	sinktest.WantMistake(t, deliver(t, open(t, c), events...), "WRONGPASS")
	c.Fields = map[string]func(persist.Event) ([]byte, error){
		"f": func(persist.Event) ([]byte, error) { return nil, errors.New("none") },
	}
	want(t, deliver(t, open(t, c), events...), "permanent", "f: none")
}

func TestOnlyAReplyAboutAKeyCanBlameAnEvent(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.Options{})
	server.Do("ACL", "SETUSER", "ann", "on", ">secret", "~p:good*", "+@all")
	s := open(t, redis.Config{URL: server.URL, Username: "ann", Password: "secret", KeyPrefix: "p:", Key: keyOf})
	if err := deliver(t, s, sinktest.Event("forbidden", "1")); err == nil || sink.IsUnavailable(err) {
		t.Errorf("a forbidden key gave %v", err)
	}
	server.Do("CONFIG", "SET", "maxmemory", "1")
	sinktest.WantOutage(t, deliver(t, s, sinktest.Event("good", "1")), "OOM")
}

func TestMistakes(t *testing.T) {
	_, err := redis.New(redis.Config{URL: "redis://u:hunter2/x@localhost", TTL: 1, MaxLength: -1})
	sinktest.WantMistake(t, err, "url: ", "stream: give either", "ttl: has no effect", "ttl: must be", "max_length: must")
}
