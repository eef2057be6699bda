package recorder

import (
	"strings"
	"unicode/utf8"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

// The most bytes kept of each kind of text.
const (
	maxBody   = 2048
	maxOutput = 1024
	maxDetail = 512
	maxName   = 256 // an ID, key, lane or half of a header

	maxHeaders = 16
	// longestSecret is how far past a cut to look for a secret that crosses it.
	longestSecret = 4096
	ellipsis      = "…"
)

type redactor func(string) string

// describe does not redact: a message is the user's data, and reads the same here as in events and dead letters.
func describe(stream string, m *producer.Message) Timeline {
	t := Timeline{
		Stream: stream, MessageID: clip(m.ID, maxName), Key: clip(m.Key, maxName),
		Lane: clip(m.Lane, maxName), Body: clip(m.Body, maxBody),
		Truncated: len(m.Body) > maxBody || len(m.Key) > maxName || len(m.Headers) > maxHeaders,
		Headers:   make([]Header, min(len(m.Headers), maxHeaders)),
	}
	t.Topic = clip(m.Topic, maxName)
	if m.Parent != nil {
		t.Parent = clip(m.Parent.Body, maxBody)
		t.Truncated = t.Truncated || len(m.Parent.Body) > maxBody
	}
	for i := range t.Headers {
		h := m.Headers[i]
		t.Headers[i] = Header{Name: clip(h.Name, maxName), Value: clip(h.Value, maxName)}
		t.Truncated = t.Truncated || len(h.Name) > maxName || len(h.Value) > maxName
	}
	return t
}

func describeEvent(e *persist.Event) Timeline {
	t := describe(e.Stream, &producer.Message{ID: e.MessageID, Key: e.Key, Body: e.Data})
	t.Partial, t.FromEvent = true, true
	return t
}

func (r *Recorder) detail(text string) string { return head(r.redact, text, maxDetail) }

// clip copies the start of a text.
func clip[T ~string | ~[]byte](text T, limit int) string {
	if len(text) <= limit {
		return clean(string(text))
	}
	for back := 1; back < utf8.UTFMax && !utf8.RuneStart(text[limit]); back++ {
		limit--
	}
	return clean(string(text[:limit])) + ellipsis
}

// head copies the start of a text, without secrets. Half a secret would not be recognised, so the excerpt is redacted
// both alone and with what follows it, and ends where the two differ.
func head[T ~string | ~[]byte](redact redactor, text T, limit int) string {
	if len(text) <= limit {
		return clean(redact(string(text)))
	}
	cut, longer := redact(string(text[:limit])), redact(string(text[:min(len(text), limit+longestSecret)]))
	end := 0
	for end < min(len(cut), len(longer)) && cut[end] == longer[end] {
		end++
	}
	for end > 0 && end < len(longer) && !utf8.RuneStart(longer[end]) {
		end--
	}
	return clean(cut[:end]) + ellipsis
}

// tail is head for the end of a text.
func tail(redact redactor, text []byte, limit int) string {
	if len(text) <= limit {
		return clean(redact(string(text)))
	}
	from := len(text) - limit
	cut, longer := redact(string(text[from:])), redact(string(text[max(0, from-longestSecret):]))
	start := len(cut)
	for shift := len(longer) - len(cut); start > 0 && start+shift > 0 && cut[start-1] == longer[start-1+shift]; {
		start--
	}
	for start < len(cut) && !utf8.RuneStart(cut[start]) {
		start++
	}
	return ellipsis + clean(cut[start:])
}

// clean returns valid UTF-8 that shares no memory with the text, which may be a slice of a whole fetch.
func clean(text string) string { return strings.Clone(strings.ToValidUTF8(text, "\uFFFD")) }
