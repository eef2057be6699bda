package burst_test

import (
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/triggertest"
	"github.com/triggerd/triggerd/triggers/burst"
)

func TestDebounceFiresTheLastBodyAndWaitsAtMostTenQuietsByDefault(t *testing.T) {
	triggertest.Run(t, func(b *triggertest.Bench) {
		b.Start(burst.NewDebounce(burst.DebounceConfig{Quiet: 4 * time.Second}))
		b.Send("a", "1")
		b.Send("b", `{"n": 2}`)
		b.Want(time.Minute, `4s  {"n": 2}`)

		for range 13 {
			b.Send("a", "3")
			b.Want(3 * time.Second)
		}
		b.Send("a", "4")
		b.Want(time.Minute, "1m40s  4")
	})
}

func TestCooldownGroupsMessagesThatLackTheKey(t *testing.T) {
	triggertest.Run(t, func(b *triggertest.Bench) {
		b.Start(burst.NewCooldown(burst.CooldownConfig{
			Messages: burst.Messages{Key: "body.host", Emit: "body.n"}, For: time.Minute,
		}))
		b.Send("k", `{"host":"a","n":1}`, `{"host":"a","n":2}`, `{"n":3}`, `{"n":4}`, `{"host":"b"}`)
		b.Want(time.Minute, "0s a 1", "0s  3")
		b.Send("k", `{"host":"a","n":5}`, `{"host":"b","n":6}`)
		b.Want(0, "1m0s a 5", "1m0s b 6")
		b.WantDead("emit: ")
	})
}

func TestBatchClosesByCountAgeOrBytes(t *testing.T) {
	triggertest.Run(t, func(b *triggertest.Bench) {
		config := burst.BatchConfig{Size: 3, MaxWait: time.Minute}
		b.Start(burst.NewBatch(config))
		b.Send("", "1", "2", "3", "4")
		b.Want(30*time.Second, `0s  {"count":3,"items":[1,2,3]}`)
		b.Start(burst.NewBatch(config))
		b.Send("", "[5]")
		b.Want(time.Minute, `1m0s  {"count":2,"items":[4,[5]]}`)

		large := `"` + strings.Repeat("x", 4<<20) + `"`
		b.Send("", large)
		b.Want(0, `1m30s  {"count":1,"items":[`+large+`]}`)
	})
}

func TestEveryMistakeIsReported(t *testing.T) {
	_, err := burst.NewDebounce(burst.DebounceConfig{Messages: burst.Messages{Key: "("}, Quiet: 2, MaxWait: 1})
	triggertest.WantMistakes(t, err, "key: ", "max_wait: ")
	_, err = burst.NewCooldown(burst.CooldownConfig{})
	triggertest.WantMistakes(t, err, "for: ")
	_, err = burst.NewBatch(burst.BatchConfig{Size: -1})
	triggertest.WantMistakes(t, err, "size: ", "max_wait: ")
}
