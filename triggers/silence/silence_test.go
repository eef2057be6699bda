package silence_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/triggertest"
	"github.com/triggerd/triggerd/triggers/silence"
)

// silent is the event of the key "pump", last heard at midnight.
func silent(minutes int, more string) string {
	return fmt.Sprintf(`%dm0s pump {"phase":"silent","since":"2000-01-01T00:00:00.000Z","duration_ms":%d%s}`,
		minutes, minutes*60_000, more)
}

func TestEventCarriesTheKeyAndWhatWasLastEmitted(t *testing.T) {
	triggertest.Run(t, func(b *triggertest.Bench) {
		b.Start(silence.New(silence.Config{After: time.Minute, Emit: `{"level": body.level, "phase": "mine"}`}))
		b.Send("pump", `{"level":1}`, `{"level":2}`)
		b.Send("", `{"level":3}`)
		b.Want(59 * time.Second)
		b.Want(time.Hour, silent(1, `,"level":2`))
		b.WantDead()
	})
}

func TestMessageThatCannotBeEmittedStillCountsAsHeard(t *testing.T) {
	triggertest.Run(t, func(b *triggertest.Bench) {
		b.Start(silence.New(silence.Config{After: time.Minute, Emit: "body.level"}))
		b.Send("pump", `{}`)
		b.Send(strings.Repeat("k", 4097), `{"level":1}`)
		b.Want(time.Hour, silent(1, ""))
		b.WantDead("emit: ", "key: it has 4097 bytes, over the limit of 4096")
	})
}

func TestExpectedKeyFiresOnceHoweverOftenWeRestart(t *testing.T) {
	triggertest.Run(t, func(b *triggertest.Bench) {
		config := silence.Config{After: time.Minute, Expect: []string{"pump"}}
		b.Start(silence.New(config))
		b.Want(30 * time.Second)
		b.Start(silence.New(config))
		b.Want(time.Hour, silent(1, ""))
		b.Start(silence.New(config))
		b.Want(time.Hour)
	})
}

func TestRaisingAfterAppliesToTrackedKeysAndChangingKeyForgetsThem(t *testing.T) {
	triggertest.Run(t, func(b *triggertest.Bench) {
		b.Start(silence.New(silence.Config{After: time.Minute}))
		b.Send("pump", `{}`)
		b.Start(silence.New(silence.Config{After: 3 * time.Minute}))
		b.Want(time.Hour, silent(3, ""))

		b.Send("pump", `{}`)
		b.Start(silence.New(silence.Config{After: time.Minute, Key: "body.device"}))
		b.Want(time.Hour)
	})
}

func TestEveryMistakeIsReported(t *testing.T) {
	_, err := silence.New(silence.Config{When: "(", Key: ")", Emit: "+", Expect: []string{""}})
	triggertest.WantMistakes(t, err, "when: ", "key: ", "emit: ", "after: ", "expect: ")
}
