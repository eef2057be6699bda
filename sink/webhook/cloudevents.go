package webhook

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/internal/sinkkit"
)

// CloudEvents says how an event becomes a CloudEvent 1.0. Its id, time and data are the event's. Its subject is the
// event's key, if that is printable text of at most 256 bytes.
type CloudEvents struct {
	// Binary puts the attributes in headers, and only the data in the body. A signature then does not cover them.
	Binary bool
	// Source is a URI reference. The default is "/triggerd/" and the stream's name, or "/triggerd" for no stream.
	Source string
	// Type defaults to the trigger's name.
	Type string
}

func (c *CloudEvents) validate(mistakes *sinkkit.Mistakes) {
	_, err := url.Parse(c.Source)
	mistakes.Check(err == nil && !strings.Contains(c.Source, " "), "cloudevents.source",
		"want a URI reference, such as /billing or https://example.com/billing")
	mistakes.Check(printable(c.Type), "cloudevents.type", "has a line break or another control character")
}

func printable(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) })
}

type cloudEvent struct {
	SpecVersion     string          `json:"specversion"`
	ID              string          `json:"id"`
	Source          string          `json:"source"`
	Type            string          `json:"type"`
	Subject         string          `json:"subject,omitempty"`
	Time            string          `json:"time"`
	DataContentType string          `json:"datacontenttype"`
	Data            json.RawMessage `json:"data"`
}

// wrap returns the request's body, and adds to its header.
func (c *CloudEvents) wrap(event persist.Event, data []byte, header http.Header) ([]byte, error) {
	// A server that turns away a long header would do so for ever, and for reasons that look like its own.
	const longestSubject = 256
	e := cloudEvent{
		SpecVersion: "1.0", ID: event.ID.String(), Type: cmp.Or(c.Type, event.Trigger),
		Source:          cmp.Or(c.Source, strings.TrimSuffix("/triggerd/"+url.PathEscape(event.Stream), "/")),
		Time:            event.Time.UTC().Truncate(time.Millisecond).Format(time.RFC3339Nano),
		DataContentType: "application/json", Data: data,
	}
	if len(event.Key) <= longestSubject && printable(string(event.Key)) {
		e.Subject = string(event.Key)
	}
	if c.Binary {
		for name, value := range map[string]string{
			"Ce-Specversion": e.SpecVersion, "Ce-Id": e.ID, "Ce-Source": e.Source, "Ce-Type": e.Type,
			"Ce-Subject": e.Subject, "Ce-Time": e.Time,
		} {
			if value != "" {
				header[name] = []string{percentEncoded(value)}
			}
		}
		return data, nil
	}
	var body bytes.Buffer
	encoder := json.NewEncoder(&body)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(e); err != nil {
		return nil, sink.Permanent(fmt.Errorf("body: %w", err))
	}
	return body.Bytes(), nil
}

// percentEncoded writes an attribute as the HTTP binding of CloudEvents requires.
func percentEncoded(value string) string {
	var out []byte
	for _, c := range []byte(value) {
		if c <= ' ' || c > '~' || c == '"' || c == '%' {
			out = fmt.Appendf(out, "%%%02X", c)
		} else {
			out = append(out, c)
		}
	}
	return string(out)
}
