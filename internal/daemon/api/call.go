package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/triggerd/triggerd/internal/suggest"
)

const (
	maxBodyBytes = 1 << 20
	defaultLimit = 100
	maxLimit     = 1000
)

// A call is one request. Reading a parameter notes what is wrong with it, so that one answer reports it all.
type call struct {
	// ctx ends after workTimeout, or with the request.
	ctx      context.Context
	w        http.ResponseWriter
	r        *http.Request
	query    url.Values
	mistakes []mistake
}

func (c *call) parseQuery(known []string) (err error) {
	if c.query, err = url.ParseQuery(c.r.URL.RawQuery); err != nil {
		return refuse(http.StatusBadRequest, "the query is malformed: %v", err)
	}
	for _, name := range slices.Sorted(maps.Keys(c.query)) {
		if !slices.Contains(known, name) {
			c.note(name, "is not a parameter of this route%s", advice(name, known))
		} else if len(c.query[name]) > 1 {
			c.note(name, "is given more than once")
		}
	}
	return c.mistaken()
}

func advice(name string, known []string) string {
	if nearest := suggest.Nearest(name, known); nearest != "" {
		return fmt.Sprintf("; did you mean %q?", nearest)
	}
	return ""
}

func (c *call) note(key, format string, args ...any) {
	c.mistakes = append(c.mistakes, mistake{Key: key, Message: fmt.Sprintf(format, args...)})
}

// mistaken returns what has been noted, or nil.
func (c *call) mistaken() error {
	if len(c.mistakes) == 0 {
		return nil
	}
	return refuseMistakes(c.mistakes)
}

// text returns a parameter. One that is empty counts as not given.
func (c *call) text(name string) string { return c.query.Get(name) }

func (c *call) number(name string, fallback, least, most int) int {
	if c.text(name) == "" {
		return fallback
	}
	n, err := strconv.Atoi(c.text(name))
	if err != nil || n < least || n > most {
		c.note(name, "want a whole number from %d to %d", least, most)
	}
	return n
}

func (c *call) limit() int { return c.number("limit", defaultLimit, 1, maxLimit) }

func (c *call) choice(name string, choices ...string) string {
	text := c.text(name)
	if text != "" && !slices.Contains(choices, text) {
		c.note(name, "want one of %s", strings.Join(choices, ", "))
	}
	return text
}

func (c *call) flag(name string) bool { return c.choice(name, "true", "false") == "true" }

func (c *call) body(limit int64) ([]byte, error) {
	body, err := io.ReadAll(http.MaxBytesReader(c.w, c.r.Body, limit))
	if _, long := errors.AsType[*http.MaxBytesError](err); long {
		return nil, refuse(http.StatusRequestEntityTooLarge, "the request's body is over the limit of %d KiB", limit>>10)
	} else if err != nil {
		return nil, refuse(http.StatusBadRequest, "cannot read the request's body: %v", err)
	}
	return body, nil
}

// decode reads the body into a pointer to a struct, whatever its Content-Type says.
func (c *call) decode(into any) error {
	body, err := c.body(maxBodyBytes)
	if err != nil {
		return err
	}
	decoder := json.NewDecoder(bytes.NewReader(bytes.TrimPrefix(body, []byte("\uFEFF"))))
	decoder.DisallowUnknownFields()
	err = decoder.Decode(into)
	switch wrong, isType := errors.AsType[*json.UnmarshalTypeError](err); {
	case isType && wrong.Field != "":
		c.note(wrong.Field, "want %s, found a JSON %.40s", jsonKinds[wrong.Type.Kind()], wrong.Value)
	case isType, errors.Is(err, io.EOF), err == nil && decoder.More():
		c.note("", "the request's body must be one JSON object")
	case err != nil:
		c.note("", "the request's body is not as it should be: %.200s", strings.TrimPrefix(err.Error(), "json: "))
	}
	return c.mistaken()
}

var jsonKinds = map[reflect.Kind]string{
	reflect.String: "a string", reflect.Int: "a whole number", reflect.Slice: "a list", reflect.Map: "an object",
}

// reply answers with a value as JSON.
func (c *call) reply(code int, value any) error {
	body, err := encode(value)
	if err != nil {
		return refuse(http.StatusInternalServerError, "cannot write the answer: %v", err)
	}
	send(c.w, code, "application/json", body)
	return nil
}

// encode leaves the && and > of a condition readable. No browser takes the answer for markup, given its headers.
func encode(value any) ([]byte, error) {
	var body bytes.Buffer
	encoder := json.NewEncoder(&body)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(value)
	return body.Bytes(), err
}

func send(w http.ResponseWriter, code int, contentType string, body []byte) {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(code)
	_, _ = w.Write(body) // a client that has gone needs no answer
}

// orEmpty keeps a list from being written as null.
func orEmpty[T any](list []T) []T {
	if list == nil {
		return []T{}
	}
	return list
}
