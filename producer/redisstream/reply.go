package redisstream

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/triggerd/triggerd/producer"
)

var errReply = errors.New("the server's reply has an unexpected shape")

// A reply is a cursor over RESP2 as the server sent it. The SDK's own decoding of entries loses the order of their
// fields, and its generic one costs several allocations for each. After an error a reply yields zeros.
type reply struct {
	rest []byte
	err  error
	// cut is set if the end of the reply was discarded. entries then gives the whole ones, which may be none.
	cut bool
}

// length reads the head of an array or a string. It is negative for null.
func (r *reply) length(kind byte) int {
	line, rest, whole := bytes.Cut(r.rest, []byte("\r\n"))
	if r.err == nil && whole && len(line) > 0 && line[0] == '-' {
		r.err = errors.New(string(line[1:]))
	}
	if r.err != nil {
		return 0
	}
	if whole && len(line) > 0 && line[0] == kind {
		if n, err := strconv.Atoi(string(line[1:])); err == nil && n <= len(rest) {
			r.rest = rest
			return n
		}
	}
	r.err = errReply
	return 0
}

func (r *reply) array() int { return max(0, r.length('*')) }

func (r *reply) text() []byte {
	n := r.length('$')
	if r.err == nil && (n < 0 || n+2 > len(r.rest)) {
		r.err = errReply
	}
	if r.err != nil {
		return nil
	}
	text := r.rest[:n:n]
	r.rest = r.rest[n+2:]
	return text
}

// entries reads a list of IDs with their fields, and keeps no part of the reply. An entry with no fields was deleted
// while it was pending.
func (r *reply) entries(stream, epoch string) ([]*delivery, error) {
	now := time.Now()
	batch := make([]*delivery, r.array())
	var previous []producer.Header
	for i := range batch {
		parts := r.array()
		d := &delivery{name: string(r.text()), read: now, renewed: now}
		digest := r.fields(d, previous)
		if r.cut && errors.Is(r.err, errReply) {
			return batch[:i], nil
		}
		if r.err == nil && parts != 2 {
			r.err = errReply
		}
		if r.err == nil {
			d.id, r.err = parseID(d.name)
		}
		if r.err != nil {
			return nil, r.err
		}
		if d.id.ms < firstClockMS {
			d.epoch = epoch
			if epoch == "" && len(d.fields) > 0 {
				return nil, errors.New("an entry came before the stream had an epoch")
			}
		}
		if len(d.fields) == 0 {
			d.lost = fmt.Errorf("entry %s was trimmed or deleted from Redis stream %q while it was pending, "+
				"so it may never have been handled", d.name, stream)
		}
		d.identify(stream, digest)
		batch[i], previous = d, d.fields
	}
	return batch, r.err
}

// fields reads an entry's names and values, sharing the names that the previous entry had too. It returns the digest
// of their RESP2 form, which is part of message IDs and never changes.
func (r *reply) fields(d *delivery, previous []producer.Header) (digest uint64) {
	from, valueBytes := r.rest, 0
	d.fields = make([]producer.Header, r.array()/2)
	for i := range d.fields {
		field := &d.fields[i]
		if name := r.text(); i < len(previous) && previous[i].Name == string(name) {
			field.Name = previous[i].Name
		} else {
			field.Name = string(name)
		}
		field.Value = r.text()
		valueBytes += len(field.Value)
	}
	values := make([]byte, valueBytes)
	for i := range d.fields {
		n := copy(values, d.fields[i].Value)
		d.fields[i].Value, values = values[:n:n], values[n:]
	}
	d.size = len(from) - len(r.rest)
	return xxhash.Sum64(from[:d.size])
}
