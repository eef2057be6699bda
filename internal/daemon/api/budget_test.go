package api

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/persist"
)

func TestClientsThatDoNotReadShareOneBudgetAndStarveNoOther(t *testing.T) {
	t.Parallel()
	onVirtualTime(t, func(b *bench) {
		const size, rows = 4 << 20, 60
		b.memory = budget.New(size)
		large := []byte(`"` + strings.Repeat("x", 30<<10) + `"`)
		var batch persist.Batch
		for n := range rows {
			id := persist.EventID("orders", fmt.Sprint(n), "a", 0)
			batch.Events = append(batch.Events, persist.Event{ID: id, Trigger: "a", Time: time.Now(), Data: large})
			batch.DeadLetters = append(batch.DeadLetters, persist.DeadLetter{ID: id, Time: time.Now(), Body: large})
		}
		if err := b.store.Append(b.t.Context(), batch); err != nil {
			b.t.Fatal(err)
		}

		var stalled []*http.Response
		for range 10 {
			for _, path := range []string{"/v1/events?follow=true", "/v1/events?limit=1000", "/v1/dead?order=newest"} {
				stalled = append(stalled, must(b.client.Do(must(http.NewRequest(http.MethodGet, b.base+path, nil)))))
			}
		}
		synctest.Wait()
		if held := b.memory.Held(); held > size || held < size/8 {
			b.t.Errorf("the clients hold %d bytes, with a budget of %d", held, size)
		}

		last := must(b.client.Get(b.base + "/v1/events?follow=true"))
		if _, err := io.CopyN(io.Discard, last.Body, int64(rows*len(large))); err != nil {
			b.t.Errorf("a client that reads did not get every event: %v", err)
		}
		for _, response := range append(stalled, last) {
			if response.StatusCode != http.StatusOK {
				b.t.Errorf("%s: %s", response.Request.URL, response.Status)
			}
			_ = response.Body.Close()
		}
		time.Sleep(time.Minute)
		synctest.Wait()
		if held := b.memory.Held(); held != 0 {
			b.t.Errorf("%d bytes are held after the clients have gone", held)
		}
	})
}
