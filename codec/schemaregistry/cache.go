package schemaregistry

import (
	"container/list"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/triggerd/triggerd/codec"
)

const (
	// missingFor is short, so that a dead letter can be retried as soon as its schema has been registered.
	missingFor = 2 * time.Second
	// unusableFor is longer, since such a schema may be costly to fetch and compile, and is unlikely to change.
	unusableFor = time.Minute
	// entryBytes is the estimated memory of an entry, apart from its schema.
	entryBytes = 1 << 10
)

// A cache keeps the schemas that were used last, and for a while the reasons why others cannot be used.
type cache struct {
	load func(context.Context, schemaID) (*schema, error)
	// loading lets one load run at a time, so that callers who want the same schema make one request.
	loading chan struct{}

	mu              sync.Mutex
	entries         map[schemaID]*list.Element
	byUse           list.List // of *entry, with the latest in front
	bytes, maxBytes int
}

type entry struct {
	id     schemaID
	bytes  int
	schema *schema
	err    error
	expiry time.Time // of err
}

func newCache(maxBytes int, load func(context.Context, schemaID) (*schema, error)) *cache {
	return &cache{load: load, loading: make(chan struct{}, 1), entries: map[schemaID]*list.Element{}, maxBytes: maxBytes}
}

func (c *cache) get(ctx context.Context, id schemaID) (*schema, error) {
	if e := c.find(id); e != nil {
		return e.schema, e.err
	}
	select {
	case c.loading <- struct{}{}:
		defer func() { <-c.loading }()
	case <-ctx.Done():
		return nil, fmt.Errorf("%w: the schema registry has yet to answer: %w", codec.ErrUnavailable, ctx.Err())
	}
	if e := c.find(id); e != nil {
		return e.schema, e.err
	}
	s, err := c.load(ctx, id)
	switch {
	case err == nil:
		c.add(&entry{id: id, bytes: entryBytes + s.bytes, schema: s})
	case errors.Is(err, errMissing):
		c.add(&entry{id: id, bytes: entryBytes, err: err, expiry: time.Now().Add(missingFor)})
	case !errors.Is(err, codec.ErrUnavailable):
		c.add(&entry{id: id, bytes: entryBytes, err: err, expiry: time.Now().Add(unusableFor)})
	}
	return s, err
}

func (c *cache) find(id schemaID) *entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	element := c.entries[id]
	if element == nil {
		return nil
	}
	e := element.Value.(*entry)
	if e.err != nil && time.Now().After(e.expiry) {
		c.remove(element)
		return nil
	}
	c.byUse.MoveToFront(element)
	return e
}

// add keeps the two latest entries whatever their size. Otherwise a large schema would be fetched for every message,
// as it and the key's displaced each other.
func (c *cache) add(e *entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.entries[e.id] = c.byUse.PushFront(e)
	c.bytes += e.bytes
	for c.bytes > c.maxBytes && c.byUse.Len() > 2 {
		c.remove(c.byUse.Back())
	}
}

func (c *cache) remove(element *list.Element) {
	e := c.byUse.Remove(element).(*entry)
	delete(c.entries, e.id)
	c.bytes -= e.bytes
}
