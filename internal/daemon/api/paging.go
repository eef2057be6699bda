package api

import (
	"cmp"
	"context"
	"math"
	"net/http"
	"slices"
	"strconv"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/persist"
)

// A window is the part of the events or dead letters that a request asks for.
type window struct {
	persist.Query
	newestFirst bool
	streamed    bool
}

// window reads the parameters that listings share, other than after.
func (c *call) window() window {
	w := window{newestFirst: c.choice("order", "oldest", "newest") == "newest", Query: persist.Query{
		Before: c.cursor("before", c.text("before")), Limit: c.limit(),
		Stream: c.text("stream"), Trigger: c.text("trigger"), Sink: c.text("sink"),
	}}
	if w.Before == 0 && c.text("before") != "" {
		w.Before = 1 // nothing lies before either, and the store takes zero for no bound
	}
	return w
}

func (c *call) cursor(name, text string) persist.Cursor {
	n, err := strconv.ParseUint(cmp.Or(text, "0"), 10, 63)
	if err != nil {
		c.note(name, "want a cursor from an earlier answer, which is a whole number")
	}
	return persist.Cursor(n)
}

type row interface{ AppendJSON([]byte) []byte }

// A table is one kind of row in the store.
type table[Row row] struct {
	name   string // of the list in an answer
	read   func(persist.Store, context.Context, persist.Query) ([]Row, error)
	cursor func(*Row) persist.Cursor
}

// A page is what one answer lists.
type page[Row row] struct {
	rows []Row
	// next continues the listing, unless it has ended, as only a newest-first one does.
	next  persist.Cursor
	ended bool
	// gap is set if retention may have deleted rows that belonged before these.
	gap bool
	// loan is the memory for the rows and their text. Whoever sends the page returns it.
	loan *budget.Loan
}

// These bound a page's rows and their text together. A stream's client cannot tell where its pages end.
const maxPageBytes, maxStreamedPageBytes = 32 << 20, 2 << 20

// page reads as many rows as the budget has memory for, and at least one. A client that stops reading keeps its page in
// memory until it is cut off, so the pages of later clients are shorter.
func (t table[Row]) page(ctx context.Context, store persist.Store, memory *budget.Budget, w window) (page[Row], error) {
	most := maxPageBytes
	if w.streamed {
		most = maxStreamedPageBytes
	}
	bytes, loan := memory.Borrow(most)
	w.MaxBytes = bytes / 2
	read := t.oldest
	if w.newestFirst {
		read = t.newest
	}
	p, err := read(ctx, store, w)
	if err != nil || len(p.rows) == 0 {
		loan.Return()
	}
	p.loan = loan
	return p, err
}

func (t table[Row]) oldest(ctx context.Context, store persist.Store, w window) (page[Row], error) {
	q := w.Query
	q.Before = 0 // which would select the last rows, and not the first
	rows, err := t.read(store, ctx, q)
	p := page[Row]{next: q.After}
	p.rows = slices.DeleteFunc(rows, func(r Row) bool { return w.Before != 0 && t.cursor(&r) >= w.Before })
	if len(p.rows) > 0 {
		p.next = t.cursor(&p.rows[len(p.rows)-1])
	}
	return p, err
}

func (t table[Row]) newest(ctx context.Context, store persist.Store, w window) (page[Row], error) {
	q := w.Query
	q.Before = cmp.Or(q.Before, math.MaxInt64)
	rows, err := t.read(store, ctx, q)
	if err != nil || len(rows) == 0 {
		return page[Row]{ended: true}, err
	}
	// A short page need not be the last, as the store also bounds its bytes.
	q.Before, q.Limit = t.cursor(&rows[0]), 1
	older, err := t.read(store, ctx, q)
	slices.Reverse(rows)
	return page[Row]{rows: rows, next: q.Before, ended: len(older) == 0}, err
}

// appendRow writes a row's own JSON object, with its cursor added.
func (t table[Row]) appendRow(to []byte, r *Row) []byte {
	to = (*r).AppendJSON(to)
	return append(appendCursor(append(to[:len(to)-1], `,"cursor":"`...), t.cursor(r)), `"}`...)
}

func appendCursor(to []byte, cursor persist.Cursor) []byte {
	return strconv.AppendInt(to, int64(cursor), 10)
}

func (t table[Row]) reply(c *call, p page[Row]) {
	loan := p.loan
	defer loan.Return()
	body := []byte(`{"` + t.name + `":[`)
	for i := range p.rows {
		if i > 0 {
			body = append(body, ',')
		}
		body = t.appendRow(body, &p.rows[i])
	}
	body = append(body, ']')
	if !p.ended {
		body = append(appendCursor(append(body, `,"next":"`...), p.next), '"')
	}
	if p.gap {
		body = append(body, `,"gap":true`...)
	}
	body = append(body, "}\n"...)
	clear(p.rows)
	loan.Resize(cap(body))
	send(c.w, http.StatusOK, "application/json", body)
}
