package webhook

import (
	"crypto/tls"
	"encoding/base64"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/triggerd/triggerd/internal/conn/httptransport"
	"github.com/triggerd/triggerd/internal/redact"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink/internal/httpconn"
	"github.com/triggerd/triggerd/sink/internal/sinkkit"
)

// Config describes a webhook. URL is required.
type Config struct {
	// URL is http or https. A user and password in it are sent as basic authentication. Errors show only its host.
	URL string
	// Headers go with every request. Errors show none of their values.
	Headers map[string]string
	// Body, if set, returns the JSON to send in place of the event's object, or with CloudEvents in place of its data. An
	// error refuses the event.
	Body func(persist.Event) ([]byte, error)
	// SigningSecrets each add a Standard Webhooks signature. One is "whsec_" and at least 24 bytes in base64. Give two
	// while one replaces the other.
	SigningSecrets []string
	// CloudEvents, if set, sends each event as a CloudEvent.
	CloudEvents *CloudEvents
	// TLS replaces the default, which trusts the system's authorities.
	TLS *tls.Config

	// These list statuses that the server uses otherwise than the package assumes: for an event that it has, for one that
	// it will not take, and for trouble of its own that is to be waited out.
	DeliveredOn, RefusedOn, UnavailableOn []int
}

// New reports every mistake in the configuration, or returns a sink. It connects to nothing.
func New(c Config) (*Sink, error) {
	var mistakes sinkkit.Mistakes
	s := &Sink{body: c.Body, header: c.header(&mistakes), statusMeanings: c.statusMeanings(&mistakes)}
	for _, secret := range c.SigningSecrets {
		key, err := signingKey(secret)
		mistakes.Add("signing_secrets", err)
		s.keys = append(s.keys, key)
	}
	if c.CloudEvents != nil {
		s.cloudEvents = new(*c.CloudEvents)
		s.cloudEvents.validate(&mistakes)
	}
	var err error
	if s.url, err = httptransport.ParseURL(c.URL); err == nil {
		mistakes.Check(c.TLS == nil || s.url.Scheme == "https", "tls", "has no effect unless the URL starts with https://")
		mistakes.Check(s.url.User == nil || s.header.Get("Authorization") == "", "headers",
			"Authorization would replace the user and password in the URL; give one or the other")
	}
	mistakes.Add("url", err)
	if mistakes.Err() != nil {
		return nil, mistakes.Err()
	}

	if s.url.User != nil {
		s.header.Set("Authorization", basicAuthorization(s.url.User))
	}
	values := append(slices.Collect(maps.Values(c.Headers)), s.header.Get("Authorization"))
	s.client = httpconn.New(s.url, c.TLS, redact.SecretsOf(s.url).With(values...))
	return s, nil
}

func basicAuthorization(user *url.Userinfo) string {
	password, _ := user.Password()
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(user.Username()+":"+password))
}

var (
	headerName = regexp.MustCompile("^[A-Za-z0-9!#$%&'*+.^_`|~-]+$")
	ownHeaders = []string{
		idempotencyHeader, idHeader, timestampHeader, signatureHeader, "Content-Length", "Transfer-Encoding", "Connection",
	}
)

func (c Config) header(mistakes *sinkkit.Mistakes) http.Header {
	header := http.Header{"Content-Type": {"application/json"}, "User-Agent": {"triggerd"}}
	if c.CloudEvents != nil && !c.CloudEvents.Binary {
		header.Set("Content-Type", "application/cloudevents+json")
	}
	given := map[string]bool{}
	for _, written := range slices.Sorted(maps.Keys(c.Headers)) {
		name, value := http.CanonicalHeaderKey(written), strings.TrimSpace(c.Headers[written])
		if !headerName.MatchString(name) { // not quoted, since a value may have run into it
			mistakes.Check(false, "headers", "a name is empty, or has a space or another character that HTTP forbids")
			continue
		}
		mistakes.Check(!slices.Contains(ownHeaders, name), "headers", "%s is set by the sink itself", name)
		mistakes.Check(!given[name], "headers", "%s is given twice", name)
		mistakes.Check(!strings.ContainsFunc(value, unicode.IsControl), "headers",
			"the value of %s has a line break or another control character", name)
		header[name], given[name] = []string{value}, true
	}
	return header
}

// A statusMeaning is what a status says about an event.
type statusMeaning int

const (
	unlisted statusMeaning = iota
	unavailable
	delivered
	refused
	refusedForGood
)

// statusMeanings lists the statuses whose meaning is known.
func (c Config) statusMeanings(mistakes *sinkkit.Mistakes) map[int]statusMeaning {
	statusMeanings := map[int]statusMeaning{
		http.StatusBadRequest:            refusedForGood,
		http.StatusRequestEntityTooLarge: refusedForGood,
		http.StatusUnprocessableEntity:   refusedForGood,
		// This can mean that an earlier request with the same Idempotency-Key is still being worked on.
		http.StatusConflict: refused,
	}
	for status := 200; status < 300; status++ {
		statusMeanings[status] = delivered
	}
	listedIn := map[int]string{}
	override := func(key string, statuses []int, v statusMeaning) {
		for _, status := range statuses {
			mistakes.Check(status >= 200 && status < 600, key, "%d is not a status from 200 to 599", status)
			mistakes.Check(listedIn[status] == "" || listedIn[status] == key, key, "%d is also in %s", status, listedIn[status])
			statusMeanings[status], listedIn[status] = v, key
		}
	}
	override("delivered_on", c.DeliveredOn, delivered)
	override("refused_on", c.RefusedOn, refused)
	override("unavailable_on", c.UnavailableOn, unavailable)
	return statusMeanings
}
