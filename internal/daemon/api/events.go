package api

import (
	"cmp"
	"context"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/triggerd/triggerd/persist"
)

const (
	// maxFollowers bounds the streams and long polls, each of which may hold a page of events.
	maxFollowers = 100
	maxWait      = time.Minute
	// A follower looks for other nodes' events every pollPeriod. However busy this node is, one that has caught up rests
	// for restPeriod, and so reads in batches.
	pollPeriod = 250 * time.Millisecond
	restPeriod = 10 * time.Millisecond
)

var eventTable = table[persist.Event]{
	"events", persist.Store.Events, func(e *persist.Event) persist.Cursor { return e.Cursor },
}

func (h *handler) events(c *call) error {
	f := &follower{daemon: h.daemon, window: c.window()}
	live := c.flag("follow") || strings.Contains(c.r.Header.Get("Accept"), "text/event-stream")
	f.streamed = live
	wait := c.duration("wait", maxWait)
	if resume := c.r.Header.Get("Last-Event-ID"); live && resume != "" {
		f.After = c.cursor("Last-Event-ID", resume)
	} else if c.text("after") == "now" {
		f.fromNow = true
	} else {
		f.After = c.cursor("after", c.text("after"))
	}
	if (live || wait > 0) && (f.newestFirst || f.Before != 0) {
		c.note("", "waiting for new events goes with neither before nor order=newest")
	}
	var err error
	if f.store, err = h.store(c); err != nil {
		return err
	}
	if !live && wait == 0 {
		return f.poll(c.ctx, c, 0)
	}

	select {
	case h.followers <- struct{}{}:
		defer func() { <-h.followers }()
	default:
		return refuse(http.StatusServiceUnavailable, "%d clients are following the events, which is the limit", maxFollowers)
	}
	following, stop := context.WithCancel(c.r.Context())
	defer stop()
	defer context.AfterFunc(h.serving, stop)()
	if live {
		return f.stream(following, c)
	}
	return f.poll(following, c, wait)
}

// duration reads such as 30s, or a number of seconds.
func (c *call) duration(name string, most time.Duration) time.Duration {
	text := cmp.Or(c.text(name), "0")
	if _, err := strconv.ParseFloat(text, 64); err == nil {
		text += "s"
	}
	duration, err := time.ParseDuration(text)
	if err != nil || duration < 0 || duration > most {
		c.note(name, "want a duration of up to %.0fs", most.Seconds())
	}
	return duration
}

// A follower is one request's place among the events.
type follower struct {
	daemon Daemon
	store  persist.Store
	window
	fromNow bool
	stored  <-chan struct{} // taken before the last read, so that no commit goes unnoticed
}

// read returns the next page, and moves the follower past it. After an empty page the follower is past all the events
// that its filters left out, so that it does not search them again.
func (f *follower) read(ctx context.Context) (page[persist.Event], error) {
	ctx, cancel := context.WithTimeout(ctx, workTimeout)
	defer cancel()
	f.stored = f.daemon.Stored()
	last, err := f.store.LastCursor(ctx)
	if err == nil && f.fromNow {
		f.After, f.fromNow = last, false
	}
	switch {
	case err != nil:
		return page[persist.Event]{}, err
	case f.After > last:
		return page[persist.Event]{}, refuse(http.StatusConflict, "cursor %d lies past the store's last, %d: it is from "+
			"another store, or this one was restored from a backup", f.After, last)
	case f.After == last:
		return page[persist.Event]{next: last, ended: f.newestFirst}, nil
	}
	p, err := eventTable.page(ctx, f.store, f.daemon.Budget(), f.window)
	if err != nil || f.newestFirst {
		return p, err
	}
	if len(p.rows) == 0 {
		p.next = max(f.After, min(last, cmp.Or(f.Before, last+1)-1))
	}
	if f.After > 0 && (len(p.rows) == 0 || p.rows[0].Cursor > f.After+1) {
		if p.gap, err = f.passedByRetention(ctx); err != nil {
			p.loan.Return()
			return p, err
		}
	}
	f.After = p.next
	return p, nil
}

// passedByRetention reports that the oldest stored event is beyond the follower's next cursor, so that retention may
// have deleted events that it has not read. It cannot be sure, because cursors have gaps.
func (f *follower) passedByRetention(ctx context.Context) (bool, error) {
	oldest, err := f.store.Events(ctx, persist.Query{Limit: 1})
	return len(oldest) == 0 || oldest[0].Cursor > f.After+1, err
}

// await returns when there may be more to read, or ctx has ended.
func (f *follower) await(ctx context.Context) {
	select {
	case <-f.stored:
		time.Sleep(restPeriod)
	case <-time.After(pollPeriod):
	case <-ctx.Done():
	}
}

// poll answers with one page, as soon as it has something in it, or after wait, or when ctx ends.
func (f *follower) poll(ctx context.Context, c *call, wait time.Duration) error {
	// This fails only on a connection that is gone.
	_ = http.NewResponseController(c.w).SetWriteDeadline(time.Now().Add(wait + workTimeout + writeTimeout))
	waiting, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	for {
		p, err := f.read(c.r.Context())
		if err != nil {
			return err
		}
		if len(p.rows) == 0 && !p.gap && wait > 0 {
			f.await(waiting)
			if waiting.Err() == nil {
				continue
			}
		}
		eventTable.reply(c, p)
		return nil
	}
}
