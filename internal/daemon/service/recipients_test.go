package service

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/persist"
)

func TestARemovedTriggerKeepsItsSinksForAnHour(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var table recipientTable
		want := func(sinks string, all ...config.Trigger) {
			t.Helper()
			table.update(newPlan(&config.Config{Triggers: all}))
			events := []persist.Event{{Trigger: "t"}}
			table.address(events)
			if got := strings.Join(events[0].For, " "); got != sinks {
				t.Errorf("the event is for %q, want %q", got, sinks)
			}
		}
		want("a b", config.Trigger{Name: "t", To: []string{"a", "b"}})
		want("", config.Trigger{Name: "t"}) // it is still there, and was told to have none
		want("a", config.Trigger{Name: "t", To: []string{"a"}})
		want("a")
		time.Sleep(removalMemory - time.Second)
		want("a")
		time.Sleep(time.Second)
		want("")
	})
}
