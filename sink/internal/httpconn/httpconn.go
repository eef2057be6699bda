// Package httpconn calls one HTTP server for a sink. It follows no redirect, and keeps secrets out of its errors.
package httpconn

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/triggerd/triggerd/internal/conn/httptransport"
	"github.com/triggerd/triggerd/internal/redact"
	"github.com/triggerd/triggerd/sink"
)

// A Client is safe for concurrent use. It starts nothing until its first call.
type Client struct {
	// Host is all of the URL that may be shown. With the scheme it could be the whole URL, which the daemon hides.
	Host      string
	transport *httptransport.Transport
	secrets   redact.Secrets
}

// New returns a client for the server of a URL. A nil tls.Config uses the system's authorities.
func New(server *url.URL, secure *tls.Config, secrets redact.Secrets) *Client {
	return &Client{Host: server.Host, secrets: secrets, transport: httptransport.New(secure)}
}

// A Request is one call. The client keeps Header and Body, and changes nothing in URL.
type Request struct {
	Method string
	URL    *url.URL
	Header http.Header
	Body   []byte
	// ReplyLimit is how much of the reply's body to read. The default is 64 KiB.
	ReplyLimit int64
}

// A Reply is the server's answer, whatever its status.
type Reply struct {
	Status int
	Header http.Header
	// Body is as much as could be read.
	Body []byte
}

// Do makes a call. An error means that there was no answer, and is never an event's fault.
func (c *Client) Do(ctx context.Context, r Request) (Reply, error) {
	request := &http.Request{Method: r.Method, URL: r.URL, Header: r.Header, Host: r.Header.Get("Host")}
	if len(r.Body) > 0 {
		request.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(r.Body)), nil }
		request.Body, request.ContentLength = io.NopCloser(bytes.NewReader(r.Body)), int64(len(r.Body))
	}
	// An http.Client would put the URL into its errors, and follow redirects.
	response, err := c.transport.RoundTrip(request.WithContext(ctx))
	if err != nil {
		if ctx.Err() != nil {
			return Reply{}, fmt.Errorf("%s did not answer in time: %w", c.Host, ctx.Err())
		}
		return Reply{}, sink.Unavailable(fmt.Errorf("calling %s: %s", c.Host, c.secrets.Excerpt(err.Error())))
	}
	defer response.Body.Close() //nolint:errcheck // the answer stands
	reply := Reply{Status: response.StatusCode, Header: response.Header}
	if response.ContentLength != 0 {
		reply.Body, _ = io.ReadAll(io.LimitReader(response.Body, max(r.ReplyLimit, 64<<10))) // the status stands
	}
	return reply, nil
}

// Failure describes a reply that was not the one wanted, with the wait that it asks for. A status that means a timeout
// or overload is an outage, unless the caller blames the event. The reply's body is quoted without the client's
// secrets, and without these others.
func (c *Client) Failure(reply Reply, others ...string) error {
	text := strings.TrimSpace(fmt.Sprintf("%s answered %d %s", c.Host, reply.Status, http.StatusText(reply.Status)))
	if reply.Status/100 == 3 {
		text += "; redirects are not followed, so give the final URL"
	} else if excerpt := c.secrets.With(others...).Excerpt(string(reply.Body)); excerpt != "" {
		text += ": " + excerpt
	}
	err := errors.New(text)
	switch reply.Status {
	case http.StatusRequestTimeout, http.StatusTooManyRequests,
		http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		err = sink.Unavailable(err)
	}
	if wait := retryAfter(reply.Header); wait > 0 {
		return sink.RetryAfter(err, wait)
	}
	return err
}

// Close ends the connections that are not in use.
func (c *Client) Close() { c.transport.CloseIdleConnections() }
