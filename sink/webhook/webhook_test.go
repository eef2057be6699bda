package webhook_test

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"html"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/webhook"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var must, want, deliver = sinktest.Must, sinktest.Want, sinktest.Deliver

type request struct {
	*http.Request
	body []byte
}

// A receiver keeps the requests that it gets.
type receiver struct {
	*httptest.Server
	mu  sync.Mutex
	got []request
}

func receive(t *testing.T, answer func(http.ResponseWriter, request)) *receiver {
	t.Helper()
	r := &receiver{}
	r.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, in *http.Request) {
		body, _ := io.ReadAll(in.Body)
		r.mu.Lock()
		r.got = append(r.got, request{in, body})
		r.mu.Unlock()
		if answer != nil {
			answer(w, request{in, body})
		}
	}))
	t.Cleanup(r.Close)
	return r
}

func (r *receiver) requests() []request {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.got)
}

// answerWithData answers with the status that is the event's data.
func answerWithData(w http.ResponseWriter, r request) {
	var event struct{ Data int }
	_ = json.Unmarshal(r.body, &event)
	w.Header().Set("Location", "/elsewhere")
	w.WriteHeader(event.Data)
}

func open(t *testing.T, c webhook.Config) *webhook.Sink {
	t.Helper()
	return sinktest.Opened(webhook.New(c))(t)
}

func TestConformance(t *testing.T) {
	sinktest.Run(t, func(t *testing.T) sinktest.Destination {
		t.Helper()
		r := receive(t, nil)
		network := relay.Start(t, r.Listener.Addr().String())
		return sinktest.Destination{
			Relay: network, KeepsCopies: true,
			New: func() sink.Sink { return open(t, webhook.Config{URL: "http://" + network.Addr + "/a%2Fb?c=d"}) },
			Read: func() (records []sinktest.Record) {
				for _, got := range r.requests() {
					record := sinktest.Parse(t, got.body)
					if got.RequestURI != "/a%2Fb?c=d" || got.Header.Get("Idempotency-Key") != record.ID || len(got.Header) != 4 {
						t.Errorf("%s has the headers %v", got.RequestURI, got.Header)
					}
					records = append(records, record)
				}
				return records
			},
		}
	})
}

func TestARealReceiverTakesAnEvent(t *testing.T) {
	named := os.Getenv("TRIGGERD_TEST_WEBHOOK")
	if named == "" {
		t.Skip("TRIGGERD_TEST_WEBHOOK names no URL")
	}
	must(t, deliver(t, open(t, webhook.Config{URL: named}), sinktest.Events(2)...))
}

func TestTheRequest(t *testing.T) {
	r, event := receive(t, nil), sinktest.Event("k", `{"a": "<b>"}`)
	keys := [][]byte{bytes.Repeat([]byte{1}, 32), bytes.Repeat([]byte{2}, 24)}
	before := time.Now().Unix()
	must(t, deliver(t, open(t, webhook.Config{
		URL:     strings.Replace(r.URL, "//", "//ann:p%40ss@", 1),
		Headers: map[string]string{"x-team": "billing\n", "host": "inner"},
		SigningSecrets: []string{
			"whsec_" + base64.StdEncoding.EncodeToString(keys[0]), base64.StdEncoding.EncodeToString(keys[1]),
		},
	}), event))

	got := r.requests()[0]
	user, password, _ := got.BasicAuth()
	timestamp := got.Header.Get("Webhook-Timestamp")
	var signatures []string
	for _, key := range keys {
		mac := hmac.New(sha256.New, key)
		mac.Write(fmt.Appendf(nil, "%s.%s.%s", event.ID, timestamp, got.body))
		signatures = append(signatures, "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)))
	}
	if diff := cmp.Diff([]string{
		"POST", "inner", "ann", "p@ss", "billing", "application/json", event.ID.String(), strings.Join(signatures, " "),
		string(event.AppendJSON(nil)),
	}, []string{
		got.Method, got.Host, user, password, got.Header.Get("X-Team"), got.Header.Get("Content-Type"),
		got.Header.Get("Webhook-Id"), got.Header.Get("Webhook-Signature"), string(got.body),
	}); diff != "" {
		t.Error(diff)
	}
	if sent, _ := strconv.ParseInt(timestamp, 10, 64); sent < before {
		t.Errorf("the timestamp %s is not the attempt's", timestamp)
	}
}

func TestWhoIsToBlame(t *testing.T) {
	r := receive(t, answerWithData)
	requests := 0
	check := func(s sink.Sink, blames map[string][]int) {
		for blame, statuses := range blames {
			for _, status := range statuses {
				requests++
				if err := deliver(t, s, sinktest.Event("", strconv.Itoa(status))); sinktest.Blame(err) != blame {
					t.Errorf("%d: got %s (%v), want %s", status, sinktest.Blame(err), err, blame)
				}
			}
		}
	}
	check(open(t, webhook.Config{URL: r.URL}), map[string][]int{
		"delivered": {200, 202, 204}, "permanent": {400, 413, 422}, "refused": {409},
		"unavailable": {301, 302, 307, 308, 401, 403, 404, 405, 408, 410, 415, 429, 500, 502, 503},
	})
	check(open(t, webhook.Config{
		URL: r.URL, DeliveredOn: []int{409}, RefusedOn: []int{404, 500}, UnavailableOn: []int{400},
	}), map[string][]int{"delivered": {200, 409}, "refused": {404, 500}, "permanent": {422}, "unavailable": {400, 503}})
	if got := len(r.requests()); got != requests {
		t.Errorf("%d requests for %d events: a redirect was followed", got, requests)
	}
}

func TestSomeStatusesNeverBlameAnEvent(t *testing.T) {
	s := open(t, webhook.Config{URL: receive(t, answerWithData).URL, UnavailableOn: []int{404}})
	for status, never := range map[int]bool{
		404: true, 408: true, 429: true, 502: true, 503: true, 504: true, 401: false, 403: false, 410: false, 500: false,
	} {
		if err := deliver(t, s, sinktest.Event("", strconv.Itoa(status))); sink.IsUnavailable(err) != never {
			t.Errorf("%d: IsUnavailable is %v", status, !never)
		}
	}
}

func TestABatchKeepsEachKeyInOrderAndStopsAtAnOutage(t *testing.T) {
	r, e := receive(t, answerWithData), sinktest.Event
	each, _ := errors.AsType[sink.EventErrors](deliver(t, open(t, webhook.Config{URL: r.URL}),
		e("a", "400"), e("", "400"), e("a", "200"), e("", "200"), e("b", "503"), e("c", "200")))
	var got []string
	for _, err := range each {
		got = append(got, sinktest.Blame(err))
	}
	blames := []string{"permanent", "permanent", "unavailable", "delivered", "unavailable", "unavailable"}
	if diff := cmp.Diff(blames, got); diff != "" || len(r.requests()) != 4 {
		t.Error(len(r.requests()), diff)
	}
}

func TestRetryAfter(t *testing.T) {
	for value, wait := range map[string]time.Duration{
		"120": 2 * time.Minute, "99999999999999999999": time.Hour, "-5": 0, "soon": 0, "": 0,
		"Fri, 02 Jan 2015 03:05:00 GMT": 55 * time.Second, "Fri Jan  2 03:04:15 2015": 10 * time.Second,
		"Fri, 02 Jan 2015 03:00:00 GMT": 0,

		"2.9": 2900 * time.Millisecond, ".5": 500 * time.Millisecond, "+3": 3 * time.Second, "1e1": 10 * time.Second,
		"3, 3": 3 * time.Second, "30s": 30 * time.Second, "250ms": 250 * time.Millisecond, "1e999": time.Hour, "NaN": 0,
		"1420167875": 30 * time.Second, "2015-01-02T04:04:15+01:00": 10 * time.Second,
		"Fri, 2 Jan 2015 03:04:15 UTC": 10 * time.Second, "Fri, 02 Jan 2015 04:04:15 +0100": 10 * time.Second,
	} {
		r := receive(t, func(w http.ResponseWriter, _ request) {
			w.Header().Set("Date", "Fri, 02 Jan 2015 03:04:05 GMT")
			w.Header().Set("Retry-After", value)
			w.WriteHeader(http.StatusTooManyRequests)
		})
		err := deliver(t, open(t, webhook.Config{URL: r.URL}), sinktest.Events(1)...)
		want(t, err, "unavailable", "429")
		if sink.RetryDelay(err) != wait {
			t.Errorf("%q: waits %v, want %v", value, sink.RetryDelay(err), wait)
		}
	}
}

func TestRetryAfterInMilliseconds(t *testing.T) {
	for _, name := range []string{"Retry-After-Ms", "X-Ms-Retry-After-Ms"} {
		r := receive(t, func(w http.ResponseWriter, _ request) {
			w.Header().Set(name, "1500")
			w.WriteHeader(http.StatusServiceUnavailable)
		})
		err := deliver(t, open(t, webhook.Config{URL: r.URL}), sinktest.Events(1)...)
		if got := sink.RetryDelay(err); got != 1500*time.Millisecond {
			t.Errorf("%s: waits %v", name, got)
		}
	}
}

func TestErrorsShowNoSecret(t *testing.T) {
	echo := func(r request) string {
		_, password, _ := r.BasicAuth()
		all := fmt.Sprint(r.RequestURI, r.URL.Path, r.URL.Query(), password, r.Header["Authorization"], r.Header["X-Key"])
		return "bad\nrequest " + all + html.EscapeString(r.Header.Get("X-Key")) + url.QueryEscape(password)
	}
	for name, answer := range map[string]func(http.ResponseWriter, request){
		"bad request": func(w http.ResponseWriter, r request) { http.Error(w, echo(r), http.StatusBadRequest) },
		"redirects":   func(w http.ResponseWriter, r request) { http.Redirect(w, r.Request, r.RequestURI, http.StatusFound) },
		"EOF":         func(http.ResponseWriter, request) { panic(http.ErrAbortHandler) },
		"malformed": func(w http.ResponseWriter, r request) {
			conn, _, _ := http.NewResponseController(w).Hijack()
			_, _ = io.WriteString(conn, "POST "+r.RequestURI+" HTTP/1.1\r\n\r\n")
			_ = conn.Close()
		},
	} {
		r := receive(t, answer)
		err := deliver(t, open(t, webhook.Config{
			URL:     strings.Replace(r.URL, "//", "//hunter1:hunter2%2Fx@", 1) + "/T0/hunter3%20x?token=hunter4%26x",
			Headers: map[string]string{"X-Key": "<hunter5>"},
		}), sinktest.Events(1)...)
		text := fmt.Sprint(err)
		if strings.Contains(text, "hunter") || strings.Contains(text, "aHVudGVy") || !strings.Contains(text, name) ||
			!strings.Contains(text, r.Listener.Addr().String()) {
			t.Errorf("%s: %s", name, text)
		}
	}
}

func TestTLS(t *testing.T) {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	server.TLS, server.EnableHTTP2 = &tls.Config{ClientAuth: tls.RequireAnyClientCert}, true
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	roots, events := server.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs, sinktest.Events(1)
	try := func(c *tls.Config) error {
		return deliver(t, open(t, webhook.Config{URL: server.URL, TLS: c}), events...)
	}
	want(t, try(nil), "unavailable", "certificate")
	want(t, try(&tls.Config{RootCAs: roots}), "unavailable")
	must(t, try(&tls.Config{RootCAs: roots, Certificates: server.TLS.Certificates}))
}

func TestCloudEvents(t *testing.T) {
	r, event := receive(t, nil), sinktest.Event(`a "é"%`, `{"n": 1}`)
	must(t, deliver(t, open(t, webhook.Config{URL: r.URL, CloudEvents: &webhook.CloudEvents{}}), event))
	structured := `{"specversion":"1.0","id":"` + event.ID.String() + `","source":"/triggerd/orders","type":"big-order",` +
		`"subject":"a \"é\"%","time":"2026-01-02T03:04:05.678Z","datacontenttype":"application/json","data":{"n":1}}` + "\n"
	if got := r.requests()[0]; string(got.body) != structured ||
		got.Header.Get("Content-Type") != "application/cloudevents+json" {
		t.Errorf("%v %s", got.Header, got.body)
	}

	binary := open(t, webhook.Config{
		URL: r.URL, CloudEvents: &webhook.CloudEvents{Binary: true, Source: "urn:shop", Type: "order.big"},
	})
	must(t, deliver(t, binary, event))
	got := r.requests()[1]
	if diff := cmp.Diff(http.Header{
		"Ce-Specversion": {"1.0"}, "Ce-Id": {event.ID.String()}, "Ce-Source": {"urn:shop"}, "Ce-Type": {"order.big"},
		"Ce-Subject": {"a%20%22%C3%A9%22%25"}, "Ce-Time": {"2026-01-02T03:04:05.678Z"}, "User-Agent": {"triggerd"},
		"Content-Type": {"application/json"}, "Content-Length": {"8"}, "Idempotency-Key": {event.ID.String()},
	}, got.Header); diff != "" || string(got.body) != `{"n": 1}` {
		t.Error(diff, string(got.body))
	}

	for i, text := range append(slices.Clip(sinktest.Awkward), strings.Repeat("long", 100), "\xff") {
		must(t, deliver(t, binary, sinktest.WithText(text)))
		header := r.requests()[2+i].Header
		subject, _ := url.PathUnescape(header.Get("Ce-Subject"))
		if strings.ContainsAny(text, "\n\x00") || text == "\xff" || len(text) > 256 {
			text = ""
		}
		if subject != text || header.Get("X-Injected") != "" {
			t.Errorf("%q gave %v", text, header)
		}
	}
}

func TestABodyOfOnesOwn(t *testing.T) {
	r := receive(t, nil)
	s := open(t, webhook.Config{URL: r.URL, Body: func(e persist.Event) ([]byte, error) {
		if len(e.Key) == 0 {
			return nil, errors.New("no key")
		}
		return e.Data, nil
	}})
	want(t, deliver(t, s, sinktest.Event("", "1")), "permanent", "body: no key")
	must(t, deliver(t, s, sinktest.Event("k", "2")))
	if string(r.requests()[0].body) != "2" {
		t.Errorf("%s", r.requests()[0].body)
	}
}

func TestMistakes(t *testing.T) {
	for _, text := range []string{
		"", "localhost/hunter2", "ftp://localhost/hunter2", "http://u:hunter2%@localhost", "http://hunter2:12/34@localhost",
		"http://u:p@hunter2/x@localhost", "http://localhost:99999/hunter2", "http://localhost/?a=b hunter2",
	} {
		_, err := webhook.New(webhook.Config{URL: text})
		sinktest.WantMistake(t, err, "url: ")
	}
	_, err := webhook.New(webhook.Config{
		URL: "http://u:hunter2@localhost", TLS: &tls.Config{}, SigningSecrets: []string{"whsec_hunter2"},
		Headers: map[string]string{
			"Bearer hunter2": "", "idempotency-key": "x", "A": "hunter2\nB: c", "a": "", "Authorization": "hunter2",
		},
		CloudEvents: &webhook.CloudEvents{Source: "a b", Type: "\n"}, DeliveredOn: []int{404, 99}, RefusedOn: []int{404},
	})
	sinktest.WantMistake(t, err, "tls: has no effect", "signing_secrets: want whsec_", "HTTP forbids",
		"Idempotency-Key is set by", "value of A has a line break", "A is given twice", "Authorization would replace",
		"cloudevents.source: ", "cloudevents.type: ", "99 is not a status", "refused_on: 404 is also in delivered_on")
}
