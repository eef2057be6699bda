package sqlstore

import "testing"

// ShortenSpans makes spans, and a search's reads of them, short enough for a small store to have many.
func ShortenSpans(t *testing.T, events int) {
	t.Helper()
	oldEvents, oldPerRead := spanEvents, spansPerRead
	spanEvents, spansPerRead = int64(events), 3
	t.Cleanup(func() { spanEvents, spansPerRead = oldEvents, oldPerRead })
}
