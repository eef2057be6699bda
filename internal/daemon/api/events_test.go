package api

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/persist"
)

func TestEventsArePagedBothWays(t *testing.T) {
	t.Parallel()
	b := newBench(t, config.HTTP{})
	b.wantLists("data", map[string]string{"/v1/events": "[] next:0", "/v1/events?order=newest": "[]"})
	b.fire("a", "b", "a", "b", "b")
	b.wantLists("cursor", map[string]string{
		"/v1/events":                               "[1 2 3 4 5] next:5",
		"/v1/events?after=1&limit=2":               "[2 3] next:3",
		"/v1/events?after=5":                       "[] next:5",
		"/v1/events?after=now":                     "[] next:5",
		"/v1/events?before=5&limit=2":              "[1 2] next:2",
		"/v1/events?after=3&before=4":              "[] next:3",
		"/v1/events?before=0":                      "[] next:0",
		"/v1/events?trigger=a":                     "[1 3] next:3",
		"/v1/events?trigger=a&after=3":             "[] next:5", // so that 4 and 5 are not read again
		"/v1/events?stream=log&wait=1ms":           "[] next:5",
		"/v1/events?order=newest&limit=2":          "[5 4] next:4",
		"/v1/events?order=newest&limit=3&before=4": "[3 2 1]",
		"/v1/events?order=newest&after=2":          "[5 4 3]",
		"/v1/events?order=newest&trigger=a":        "[3 1]",
	})
	b.get("/v1/events?after=6").want(409, "restored from a backup")
	b.get("/v1/events?follow=true&order=newest").want(400, "order=newest")
	b.get("/v1/events?wait=61").want(400, "up to 60s")

	must(b.store.Prune(t.Context(), time.Now().Add(time.Hour), 3))
	b.wantLists("cursor", map[string]string{
		"/v1/events?after=2": "[4 5] gap:true next:5", "/v1/events?after=3": "[4 5] next:5", "/v1/events": "[4 5] next:5",
	})
	b.follow("/v1/events?follow=true&after=2").want("id 2", "gap", "4=4", "5=5")
	must(b.store.Prune(t.Context(), time.Now().Add(time.Hour), 3))
	b.wantLists("cursor", map[string]string{"/v1/events?after=4&wait=1m": "[] gap:true next:5"})
}

// A listener reads a live stream.
type listener struct {
	t     testing.TB
	lines *bufio.Reader
	io.Closer
}

func (b *bench) follow(path string, headers ...string) listener {
	b.t.Helper()
	response := b.open("GET "+path, "", headers...)
	b.t.Cleanup(func() { _ = response.Body.Close() })
	if response.Header.Get("Content-Type") != "text/event-stream" {
		b.t.Fatalf("%s: got %d %s", path, response.StatusCode, must(io.ReadAll(response.Body)))
	}
	return listener{b.t, bufio.NewReader(response.Body), response.Body}
}

// blocks are what a stream may send, and how a test writes each.
var blocks = map[*regexp.Regexp]string{
	regexp.MustCompile(`^retry: 1000\nid: (\d+)\n\n$`):                           "id $1",
	regexp.MustCompile(`^: keep-alive\nid: (\d+)\n\n$`):                          "alive $1",
	regexp.MustCompile(`^event: gap\ndata: .*\n\n$`):                             "gap",
	regexp.MustCompile(`^id: (\d+)\ndata: \{"id".*"data":(\d+),"cursor".*\n\n$`): "$1=$2",
}

func (l listener) want(all ...string) {
	l.t.Helper()
	for _, want := range all {
		var got string
		for !strings.HasSuffix(got, "\n\n") {
			line, err := l.lines.ReadString('\n')
			got += line
			if err != nil {
				got += err.Error()
				break
			}
		}
		for pattern, short := range blocks {
			got = pattern.ReplaceAllString(got, short)
		}
		if got != want {
			l.t.Fatalf("got %.200q, want %q", got, want)
		}
	}
}

func TestALiveStreamResumesAndEndsWithTheServer(t *testing.T) {
	t.Parallel()
	b := newBench(t, config.HTTP{})
	b.fire("a", "b", "a")
	all := b.follow("/v1/events?limit=2", "Accept: text/event-stream")
	fresh := b.follow("/v1/events?follow=true&after=now&trigger=b")
	resumed := b.follow("/v1/events?follow=true&after=now", "Last-Event-ID: 2")
	b.fire("a", "b") // as another node would
	all.want("id 0", "1=1", "2=2", "3=3", "4=4", "5=5")
	fresh.want("id 3", "5=5")
	resumed.want("id 2", "3=3", "4=4", "5=5")
	b.ask("GET /v1/events?follow=true", "", "Last-Event-ID: a").want(400, "Last-Event-ID")

	b.server.Close()
	all.want("EOF") // and not an unexpected one, as when a connection is cut
}

// A pipes is a network in memory, on which time can be virtual. It has no buffers, so an unread answer blocks at once.
type pipes struct {
	net.Listener
	dialled chan net.Conn
}

func (p pipes) Accept() (net.Conn, error) {
	if connection, open := <-p.dialled; open {
		return connection, nil
	}
	return nil, net.ErrClosed
}

func (p pipes) Close() error { close(p.dialled); return nil }

func onVirtualTime(t *testing.T, test func(*bench)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		b, network := newDaemon(t), pipes{dialled: make(chan net.Conn)}
		server := &http.Server{Handler: newHandler(t.Context(), newGuard(config.HTTP{}, false), b, b.flight)}
		go func() { _ = server.Serve(network) }()
		t.Cleanup(func() { _ = server.Close() })
		b.base, b.client = "http://localhost", &http.Client{Transport: &http.Transport{
			DialContext: func(context.Context, string, string) (net.Conn, error) {
				ours, theirs := net.Pipe()
				network.dialled <- theirs
				return ours, nil
			},
		}}
		test(b)
	})
}

func TestALongPollWakesWhenAnEventIsStored(t *testing.T) {
	t.Parallel()
	onVirtualTime(t, func(b *bench) {
		began := time.Now()
		var poller sync.WaitGroup
		poller.Go(func() { b.wantLists("data", map[string]string{"/v1/events?after=now&wait=30": "[1] next:1"}) })
		synctest.Wait()
		b.fire("a")
		b.signal()
		poller.Wait()
		if time.Since(began) != restPeriod {
			t.Errorf("it answered after %v", time.Since(began))
		}
		b.wantLists("data", map[string]string{"/v1/events?after=1&wait=2s": "[] next:1"})
		if took := time.Since(began) - restPeriod; took != 2*time.Second {
			t.Errorf("with nothing to tell, it answered after %v", took)
		}
	})
}

func TestAQuietStreamIsKeptAliveAndMovesOn(t *testing.T) {
	t.Parallel()
	onVirtualTime(t, func(b *bench) {
		stream := b.follow("/v1/events?follow=true&trigger=rare")
		b.fire("a", "a")
		stream.want("id 0", "alive 2")
		_ = b.store.Close()
		stream.want("alive 2", "alive 2", "alive 2")
	})
}

func TestFollowersAreLimitedAndThoseThatDoNotReadAreDropped(t *testing.T) {
	t.Parallel()
	onVirtualTime(t, func(b *bench) {
		for range maxFollowers {
			b.follow("/v1/events?follow=true")
		}
		b.get("/v1/events?wait=1s").want(503, "limit")
		b.get("/v1/events").want(200)
		b.fire("a")
		time.Sleep(pollPeriod + writeTimeout + time.Second)
		b.follow("/v1/events?follow=true").want("id 0", "1=1")
	})
}

func TestDeadLettersAreListedRetriedAndDropped(t *testing.T) {
	t.Parallel()
	b := newBench(t, config.HTTP{})
	letters := []persist.DeadLetter{
		{Stream: "orders", Trigger: "a", Reason: "no " + secret, Body: []byte("<b>")},
		{Stream: "orders", Trigger: "a", Sink: "ops", Body: []byte{0xff}},
		{Stream: "log", Partial: true},
	}
	var ids []string
	for i := range letters {
		letters[i].ID, letters[i].Time = persist.DeadLetterID("", fmt.Sprint(i), "", ""), time.Now()
		ids = append(ids, letters[i].ID.String())
	}
	if err := b.store.Append(t.Context(), persist.Batch{DeadLetters: letters}); err != nil {
		t.Fatal(err)
	}
	b.wantLists("cursor", map[string]string{
		"/v1/dead": "[1 2 3] next:3", "/v1/dead?after=3": "[] next:3", "/v1/dead?order=newest&limit=2": "[3 2] next:2",
		"/v1/dead?sink=ops": "[2] next:2", "/v1/dead?stream=log": "[3] next:3", "/v1/dead?trigger=a&before=2": "[1] next:1",
	})
	b.ask("POST /v1/dead/retry", fmt.Sprintf(`{"ids":[%q,%q]}`, ids[0], ids[2])).want(200, `{"count":1}`)
	for _, count := range []string{"1", "0"} {
		b.ask("POST /v1/dead/drop", fmt.Sprintf(`{"ids":[%q,%q]}`, ids[1], ids[1])).want(200, `{"count":`+count)
	}
	b.wantLists("retry", map[string]string{"/v1/dead": "[true <nil>] next:3"})
}

func TestASinkIsAskedToGiveUpAnEvent(t *testing.T) {
	t.Parallel()
	b := newBench(t, config.HTTP{})
	b.fire("big-order", "private")
	ours, others := persist.EventID("orders", "1", "big-order", 0), persist.EventID("orders", "2", "private", 0)
	body := func(id persist.ID) string { return fmt.Sprintf(`{"ids":[%q]}`, id) }
	b.ask("POST /v1/sinks/ops/dead-letter", `{"ids":["x"]}`).want(400, "not an ID")
	b.ask("POST /v1/sinks/opz/dead-letter", body(ours)).want(404, "did you mean")
	b.ask("POST /v1/sinks/ops/dead-letter", body(others)).want(404, "is not waiting to deliver")
	b.ask("POST /v1/sinks/ops/dead-letter", body(ours)).want(202, fmt.Sprintf(`{"dead":[],"waiting":[%q]}`, ours))
}
