package avrojson

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/codec/internal/bounds"
)

// A guard steps over a message to count its values, and allocates nothing. The library makes room for as many items as
// an array claims to have, at each level, so it is given only a message whose claims are true and within the limits.
type guard struct {
	rest   []byte
	limits codec.Limits
	budget bounds.Budget
	tagged bool // whether the library puts each value of a union in a map
}

var errTruncated = errors.New("the data ends too soon")

// A fieldError names the innermost field in which the data stops making sense.
type fieldError struct {
	field string
	err   error
}

func (e *fieldError) Error() string { return fmt.Sprintf("field %.100s: %v", e.field, e.err) }

func (g *guard) check(n *node, depth int) error {
	switch n.kind {
	case fixedKind:
		return g.skip(int64(n.size))
	case varintKind:
		_, err := g.varint()
		return err
	case bytesKind:
		return g.skipSized()
	case unionKind:
		return g.checkUnion(n, depth)
	default:
		if depth >= g.limits.MaxDepth {
			return bounds.TooDeep(g.limits)
		}
		if n.kind == recordKind {
			return g.checkRecord(n, depth+1)
		}
		return g.checkBlocks(n, depth+1)
	}
}

func (g *guard) checkUnion(n *node, depth int) error {
	branch, err := g.varint()
	if err != nil {
		return err
	}
	if branch < 0 || branch >= int64(len(n.branches)) {
		return fmt.Errorf("the union has no branch %d", branch)
	}
	if g.tagged && n.branches[branch].name != "null" {
		if err := g.budget.Spend(bounds.ObjectCost); err != nil {
			return err
		}
	}
	return g.check(n.branches[branch], depth)
}

func (g *guard) checkRecord(n *node, depth int) error {
	if err := g.budget.Spend(bounds.ObjectCost + int64(len(n.fields))); err != nil {
		return err
	}
	for _, f := range n.fields {
		err := g.check(f.node, depth)
		if err == nil {
			continue
		}
		if _, named := errors.AsType[*fieldError](err); named {
			return err
		}
		return &fieldError{f.name, err}
	}
	return nil
}

func (g *guard) checkBlocks(n *node, depth int) error {
	if n.kind == mapKind {
		if err := g.budget.Spend(bounds.ObjectCost); err != nil {
			return err
		}
	}
	for {
		count, err := g.blockCount()
		if err != nil || count == 0 {
			return err
		}
		for range count {
			if n.kind == mapKind {
				if err := g.skipSized(); err != nil {
					return err
				}
			}
			if err := g.check(n.element, depth); err != nil {
				return err
			}
		}
	}
}

func (g *guard) blockCount() (int64, error) {
	count, err := g.varint()
	if count < 0 { // The block's size in bytes follows.
		count = max(-count, -(count + 1)) // The least int64 has no opposite.
		_, err = g.varint()
	}
	if err != nil {
		return 0, err
	}
	return count, g.budget.Spend(count)
}

func (g *guard) varint() (int64, error) {
	n, size := binary.Varint(g.rest)
	switch {
	case size == 0:
		return 0, errTruncated
	case size < 0:
		return 0, errors.New("an integer has more than 64 bits")
	}
	g.rest = g.rest[size:]
	return n, nil
}

func (g *guard) skipSized() error {
	size, err := g.varint()
	if err != nil {
		return err
	}
	return g.skip(size)
}

func (g *guard) skip(size int64) error {
	switch {
	case size < 0:
		return errors.New("a length is negative")
	case size > int64(len(g.rest)):
		return errTruncated
	}
	g.rest = g.rest[size:]
	return nil
}
