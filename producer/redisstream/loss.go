package redisstream

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// A horizon is the furthest that the stream and the group have been seen to reach.
type horizon struct{ end, delivered entryID }

func (h *horizon) widen(end, delivered entryID) {
	if h.end.before(end) {
		h.end = end
	}
	if h.delivered.before(delivered) {
		h.delivered = delivered
	}
}

// losses returns reports of the unread entries that a repairing survey shows to be gone, each only once.
func (f *fetcher) losses(found survey) (reports []*delivery) {
	report := func(notice, what string) {
		lost := fmt.Errorf("lost from Redis stream %q before group %q read them: %s", f.config.Stream, f.config.Group, what)
		f.config.Logger.Error("entries were lost", "error", lost)
		id := fmt.Sprintf("%s#%s/%s", f.config.Stream, found.epoch, strings.TrimPrefix(notice, "triggerd-"))
		reports = append(reports, &delivery{name: notice, messageID: id, lost: lost, read: time.Now()})
	}

	f.mu.Lock()
	was := f.horizon
	if found.replaced {
		f.horizon = horizon{}
	}
	f.horizon.widen(found.end, found.delivered)
	f.mu.Unlock()
	if found.created || found.replaced && was != (horizon{}) {
		f.config.Logger.Warn("the stream or its group was deleted or set back; reading what it holds now",
			"key", f.config.Stream, "group", f.config.Group)
	}
	if found.replaced && was.delivered.before(was.end) {
		report(fmt.Sprintf("%sall:%v:%v", noticePrefix, was.delivered, was.end), fmt.Sprintf(
			"entries after %v, up to %v at least, when the stream was deleted or the server lost data", was.delivered, was.end))
	}

	for _, notice := range found.notices {
		if slices.Contains(f.noticed, notice) {
			continue
		}
		count, span, _ := strings.Cut(strings.TrimPrefix(notice, noticePrefix), ":")
		after, upTo, _ := strings.Cut(span, ":")
		if count == "0" {
			count = "one or more"
		}
		report(notice, fmt.Sprintf("%s of the entries after %s and up to %s, by trimming or deletion", count, after, upTo))
	}
	f.noticed = found.notices
	return reports
}
