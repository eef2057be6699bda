package counts

import (
	"log/slog"
	"regexp"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/persist"
)

func TestASinksDeadLettersCountInTheTotalButNotForTheStream(t *testing.T) {
	c := New(slog.New(slog.DiscardHandler))
	c.AddReceived("s", 4)
	c.AddAcknowledged("s", 3)
	c.AddStored(persist.Batch{
		Events: []persist.Event{{Stream: "s"}, {Stream: "s"}}, DeadLetters: []persist.DeadLetter{{Stream: "s"}},
	})
	c.AddStored(persist.Batch{DeadLetters: []persist.DeadLetter{{Stream: "s", Sink: "out"}}})
	if got, want := c.Totals(), (Totals{Messages: 3, Events: 2, DeadLetters: 2}); got != want {
		t.Errorf("the totals are %+v, want %+v", got, want)
	}
	if got, want := c.Stream("s"), (Stream{Received: 4, Acknowledged: 3, Events: 2, DeadLetters: 1}); got != want {
		t.Errorf("the stream has %+v, want %+v", got, want)
	}
}

func TestDeadLettersAreLoggedEachTimeTheirNumberDoubles(t *testing.T) {
	var out strings.Builder
	c := New(slog.New(slog.NewTextHandler(&out, nil)))
	for range 100 {
		c.AddStored(persist.Batch{DeadLetters: make([]persist.DeadLetter, 1)})
	}
	got := strings.Join(regexp.MustCompile(`total=\d+`).FindAllString(out.String(), -1), " ")
	if want := "total=1 total=2 total=4 total=8 total=16 total=32 total=64"; got != want {
		t.Errorf("logged %s, want %s", got, want)
	}
}
