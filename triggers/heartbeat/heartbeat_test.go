package heartbeat_test

import (
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/triggertest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/heartbeat"
)

const start, end = `{"type":"start","game":"go"}`, `{"type":"end"}`

var games = heartbeat.Config{Start: `body.type == "start"`, End: `body.type == "end"`, Every: 30 * time.Second}

func TestSessionBeatsFromItsStartToItsEnd(t *testing.T) {
	triggertest.Run(t, func(b *triggertest.Bench) {
		config := games
		config.Emit = `{"game": body.game}`
		b.Start(heartbeat.New(config))
		b.Send("p1", end, start)
		b.Send("", start)
		b.Want(10*time.Second, `0s p1 {"phase":"start","duration_ms":0,"game":"go"}`)
		b.Send("p1", start)
		b.Want(60*time.Second,
			`30s p1 {"phase":"beat","duration_ms":30000,"game":"go"}`,
			`1m0s p1 {"phase":"beat","duration_ms":60000,"game":"go"}`)
		b.Send("p1", end, end)
		b.Want(time.Hour, `1m10s p1 {"phase":"end","duration_ms":70000,"game":"go"}`)
		b.WantDead()
	})
}

func TestMissedBeatsCollapseAndTheRestKeepTheirTimes(t *testing.T) {
	triggertest.Run(t, func(b *triggertest.Bench) {
		config := games
		config.MaxAge = 130 * time.Second
		b.Start(heartbeat.New(config))
		b.Send("p1", start)
		b.Stop()
		b.Want(100*time.Second, `0s p1 {"phase":"start","duration_ms":0}`)
		b.Start(heartbeat.New(config))
		b.Want(time.Hour,
			`1m40s p1 {"phase":"beat","duration_ms":100000}`,
			`2m0s p1 {"phase":"beat","duration_ms":120000}`,
			`2m10s p1 {"phase":"expired","duration_ms":130000}`)
	})
}

func TestRouteNeedsWhenAndEitherStartOrEnd(t *testing.T) {
	config := games
	config.When = `body.tenant == "a"`
	trigger, err := heartbeat.New(config)
	if err != nil {
		t.Fatal(err)
	}
	index := route.NewIndex([]route.Route{trigger.Route(triggers.JSON)})
	for body, want := range map[string]int{
		`{"tenant":"a","type":"start"}`: 1, `{"tenant":"a","type":"end"}`: 1,
		`{"tenant":"a","type":"move"}`: 0, `{"tenant":"b","type":"start"}`: 0,
	} {
		if got, err := index.Match(nil, &producer.Message{Body: []byte(body)}); err != nil || len(got) != want {
			t.Errorf("%s is routed to %v, with error %v", body, got, err)
		}
	}
}

func TestEveryMistakeIsReported(t *testing.T) {
	_, err := heartbeat.New(heartbeat.Config{End: "("})
	triggertest.WantMistakes(t, err, "start: ", "end: ", "every: ")
}
