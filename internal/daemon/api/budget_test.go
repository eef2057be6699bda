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

		var bodies []io.Closer
		get := func(path string) io.Reader {
			request, _ := http.NewRequestWithContext(b.t.Context(), http.MethodGet, b.base+path, nil)
			response, err := b.client.Do(request) //nolint:bodyclose // All are closed together, below.
			if err != nil || response.StatusCode != http.StatusOK {
				b.t.Fatalf("%s: %v, %v", path, response, err)
			}
			bodies = append(bodies, response.Body)
			return response.Body
		}
		for range 10 {
			for _, path := range []string{"/v1/events?follow=true", "/v1/events?limit=1000", "/v1/dead?order=newest"} {
				get(path)
			}
		}
		synctest.Wait()
		if held := b.memory.Held(); held > size || held < size/8 {
			b.t.Errorf("the clients hold %d bytes, with a budget of %d", held, size)
		}

		if _, err := io.CopyN(io.Discard, get("/v1/events?follow=true"), int64(rows*len(large))); err != nil {
			b.t.Errorf("a client that reads did not get every event: %v", err)
		}
		for _, body := range bodies {
			_ = body.Close()
		}
		time.Sleep(time.Minute)
		synctest.Wait()
		if held := b.memory.Held(); held != 0 {
			b.t.Errorf("%d bytes are held after the clients have gone", held)
		}
	})
}
