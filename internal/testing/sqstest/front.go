package sqstest

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// pollPeriod is how often a receive that waits looks for messages whose timeout has passed.
const pollPeriod = 400 * time.Millisecond

// A Request is one call of the API.
type Request struct {
	// Action is empty for a service other than SQS.
	Action string
	Header http.Header
	Body   []byte
}

// An Answer is the response to a [Request].
type Answer struct {
	Status int
	Body   []byte
}

// Refusal returns an error as SQS sends it.
func Refusal(status int, code string) Answer {
	return Answer{status, encode(map[string]string{"__type": "com.amazonaws.sqs#" + code, "message": "injected"})}
}

// A Fault answers a request. It may call forward to have moto do so.
type Fault func(request Request, forward func(Request) Answer) Answer

// A Front stands before moto, which can lose or repeat a message if two requests change one queue at once. So the front
// passes requests on one at a time, and does the waiting of a long poll itself.
type Front struct {
	// URL is the endpoint. Faults do not apply at DirectURL.
	URL, DirectURL string

	moto      string
	transport http.Transport
	listeners []*httptest.Server
	fault     atomic.Pointer[Fault]
	deleted   atomic.Int64

	mu sync.Mutex
	// changed is closed, and replaced, when a message may have become available.
	changed chan struct{}
}

// NewFront starts a front on loopback. Each queue must be used through one front only.
func (s *Server) NewFront() *Front {
	f := &Front{moto: s.url, changed: make(chan struct{})}
	f.listeners = []*httptest.Server{httptest.NewServer(f.handler(true)), httptest.NewServer(f.handler(false))}
	f.URL, f.DirectURL = f.listeners[0].URL, f.listeners[1].URL
	return f
}

// Close stops the front.
func (f *Front) Close() {
	for _, listener := range f.listeners {
		listener.CloseClientConnections()
		listener.Close()
	}
	f.transport.CloseIdleConnections()
}

// Deleted counts the messages that have been deleted.
func (f *Front) Deleted() int { return int(f.deleted.Load()) }

// SetFault has later requests answered by a fault, or by moto if it is nil.
func (f *Front) SetFault(fault Fault) { f.fault.Store(&fault) }

// Refuse has one action fail from now on.
func (f *Front) Refuse(action string, refusal Answer) {
	f.SetFault(func(request Request, forward func(Request) Answer) Answer {
		if request.Action == action {
			return refusal
		}
		return forward(request)
	})
}

func (f *Front) handler(faulty bool) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		if err != nil {
			return
		}
		request := Request{strings.TrimPrefix(r.Header.Get("X-Amz-Target"), "AmazonSQS."), r.Header, body}
		forward := func(request Request) Answer { return f.forward(r, request) }
		var answer Answer
		if fault := f.fault.Load(); faulty && fault != nil && *fault != nil {
			answer = (*fault)(request, forward)
		} else {
			answer = forward(request)
		}
		w.WriteHeader(answer.Status)
		_, _ = w.Write(answer.Body) // The client may have gone.
	}
}

func (f *Front) forward(origin *http.Request, request Request) Answer {
	var fields map[string]any
	if request.Action != "ReceiveMessage" || json.Unmarshal(request.Body, &fields) != nil {
		answer, _ := f.send(origin, request)
		return answer
	}
	seconds, _ := fields["WaitTimeSeconds"].(float64)
	deadline := time.After(time.Duration(seconds) * time.Second)
	fields["WaitTimeSeconds"] = 0
	request.Body = encode(fields)
	for {
		answer, changed := f.send(origin, request)
		if answer.Status != http.StatusOK || bytes.Contains(answer.Body, []byte("ReceiptHandle")) {
			return answer
		}
		select {
		case <-changed:
		case <-time.After(pollPeriod):
		case <-deadline:
			return answer
		case <-origin.Context().Done():
			return answer
		}
	}
}

func (f *Front) send(origin *http.Request, request Request) (_ Answer, changed <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if request.Action != "ReceiveMessage" && request.Action != "GetQueueAttributes" {
		close(f.changed)
		f.changed = make(chan struct{})
	}
	failure := Refusal(http.StatusBadGateway, "InternalError")
	// The request is not cancelled with its origin, as moto would go on with it beside the next.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(origin.Context()), time.Minute)
	defer cancel()
	out, err := http.NewRequestWithContext(ctx, origin.Method, f.moto+origin.URL.Path, bytes.NewReader(request.Body))
	if err != nil || origin.Context().Err() != nil {
		return failure, f.changed
	}
	out.Header = request.Header.Clone()
	response, err := f.transport.RoundTrip(out)
	if err != nil {
		return failure, f.changed
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return failure, f.changed
	}
	var results struct{ Successful []struct{} }
	if request.Action == "DeleteMessageBatch" && json.Unmarshal(body, &results) == nil {
		f.deleted.Add(int64(len(results.Successful)))
	}
	return Answer{response.StatusCode, body}, f.changed
}

func encode[T any](value T) []byte {
	encoded, _ := json.Marshal(value) // The values are plain data.
	return encoded
}
