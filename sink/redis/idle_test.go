package redis

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestIdleTimerFiresOnlyAfterTheLastDelivery(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var idle idleTimer
		var fired atomic.Int32
		begin := func() func() { return idle.busy(idleTime, func() { fired.Add(1) }) }
		endLong := begin()
		begin()()
		time.Sleep(2 * idleTime)
		during := fired.Load()
		endLong()
		time.Sleep(2 * idleTime)
		if during != 0 || fired.Load() != 1 {
			t.Errorf("it fired %d times during a delivery, and %d in all", during, fired.Load())
		}
	})
}
