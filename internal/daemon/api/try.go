package api

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/daemon/trial"
	"github.com/triggerd/triggerd/producer"
)

const tryTimeout = 10 * time.Second

type tryRequest struct {
	Stream string          `json:"stream"`
	Body   json.RawMessage `json:"body"`
	// BodyBase64 takes the place of Body for bytes that the stream has yet to decode.
	BodyBase64 []byte `json:"body_base64"`
	Topic      string `json:"topic"`
	// Parent marks the message as a part.
	Parent  *string           `json:"parent"`
	Key     string            `json:"key"`
	Headers map[string]string `json:"headers"`
	Trigger string            `json:"trigger"`
	Limit   int               `json:"limit"`
}

// try takes one message at a time, so that it can occupy no more than one processor.
func (h *handler) try(c *call) error {
	var request tryRequest
	if err := c.decode(&request); err != nil {
		return err
	}
	catalog := h.daemon.Catalog()
	if catalog == nil {
		return errNoStore
	}
	snapshot := catalog.Snapshot()
	question := request.question(c, snapshot)
	if err := c.mistaken(); err != nil {
		return err
	}
	if h.trying.Lock(c.ctx) != nil {
		return refuse(http.StatusServiceUnavailable, "too many other messages are being tried")
	}
	defer h.trying.Unlock()
	tryCtx, cancel := context.WithTimeout(c.ctx, tryTimeout)
	defer cancel()
	answer, err := trial.Try(tryCtx, question)
	if err != nil {
		return refuse(http.StatusServiceUnavailable, "cannot try the message: %s; name one trigger, or use a shorter body",
			h.daemon.Redact(err.Error()))
	}

	answer.Refused = h.daemon.Redact(answer.Refused)
	for i := range answer.Results {
		result := &answer.Results[i]
		if hold, held := snapshot.TriggerHolds[result.Trigger]; held && result.Outcome != trial.Passed {
			_, why := control.HoldState(hold)
			result.Reason = cmp.Or(result.Reason, "it matches") + "\nbut not until it is resumed: it was " + why
		}
		result.Reason = h.daemon.Redact(result.Reason)
	}
	return c.reply(http.StatusOK, answer)
}

// question notes the request's mistakes on the call.
func (r *tryRequest) question(c *call, snapshot *control.Snapshot) trial.Question {
	q := trial.Question{Message: &producer.Message{Topic: r.Topic}, Limit: cmp.Or(r.Limit, defaultLimit)}
	if q.Limit < 1 || q.Limit > maxLimit {
		c.note("limit", "want a whole number from 1 to %d", maxLimit)
	}
	var body *string
	switch {
	case r.BodyBase64 != nil && r.Body != nil:
		c.note("body_base64", "give either this or body")
	case r.BodyBase64 != nil:
		q.Message.Body, q.Encoded = r.BodyBase64, true
	case json.Unmarshal(r.Body, &body) != nil:
		c.note("body", "want the message's body as a string, even if it is JSON, or null for a tombstone")
	case body != nil:
		q.Message.Body = []byte(*body)
	}
	if r.Parent != nil {
		q.Message.Parent = &producer.Message{Body: []byte(*r.Parent)}
	}
	if r.Key != "" {
		q.Message.Key = []byte(r.Key)
	}
	for _, name := range slices.Sorted(maps.Keys(r.Headers)) {
		q.Message.Headers = append(q.Message.Headers, producer.Header{Name: name, Value: []byte(r.Headers[name])})
	}

	for t := range snapshot.EachRunning() {
		if t.Name == r.Trigger || r.Trigger == "" && t.Stream == r.Stream {
			q.Triggers = append(q.Triggers, t)
		}
	}
	if r.Trigger != "" && !r.checkTrigger(c, snapshot) {
		return q
	}
	var names []string
	for _, stream := range snapshot.File.Streams {
		names = append(names, stream.Name)
	}
	if at := slices.Index(names, r.Stream); at >= 0 {
		q.Stream = snapshot.File.Streams[at]
	} else if slices.Contains(snapshot.File.Disabled.Streams, r.Stream) {
		c.note("stream", "it is disabled")
	} else {
		c.note("stream", "%.200q names no stream%s", r.Stream, advice(r.Stream, names))
	}
	return q
}

// checkTrigger reports whether the named trigger can be tried, and lets it supply the stream.
func (r *tryRequest) checkTrigger(c *call, snapshot *control.Snapshot) bool {
	t, err := snapshot.Trigger(r.Trigger)
	r.Stream = cmp.Or(r.Stream, t.Stream)
	switch {
	case err != nil:
		c.note("trigger", "%v", err)
	case t.Status.State == report.Invalid:
		c.note("trigger", "it does not fit the configuration: %s", t.Status.Reason)
	case t.Status.State == report.Disabled:
		c.note("trigger", "it is disabled: %s", t.Status.Reason)
	case t.Stream == "":
		c.note("trigger", "a schedule takes no messages")
	case t.Stream != r.Stream:
		c.note("trigger", "it watches the stream %q", t.Stream)
	default:
		return true
	}
	return false
}
