package redisstream_test

import (
	"log/slog"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/redistest"
)

func TestEntriesAreReadWithoutTheCommandsThatAreOnlyACourtesy(t *testing.T) {
	s := privateStream(t, redistest.Options{Arguments: []string{"--rename-command", "CLIENT", ""}})
	s.Do("ACL", "SETUSER", "u", "on", ">pw", "~*", "+@stream", "+eval", "+exists")
	s.config.Username, s.config.Password = "u", "pw"
	s.add("1")
	wantBodies(t, s.open().Take(1), "1")
}

func TestARedirectionIsExplained(t *testing.T) {
	s := privateStream(t, redistest.Options{})
	s.config.URL = redistest.Replying(t, "-MOVED 3999 127.0.0.1:6381")
	wantError(t, s.openErr(), "MOVED 3999", "Redis Cluster")
}

type warningCounter struct{ atomic.Int64 }

func (c *warningCounter) Write(line []byte) (int, error) {
	if strings.Contains(string(line), "will be retried") {
		c.Add(1)
	}
	return len(line), nil
}

func TestAServerThatRefusesWritesIsRetriedWithBackoffAndLoggedOnce(t *testing.T) {
	for setting, reply := range map[string]string{"maxmemory": "OOM", "min-replicas-to-write": "NOREPLICAS"} {
		t.Run(setting, func(t *testing.T) {
			s := privateStream(t, redistest.Options{})
			var warnings warningCounter
			s.config.Logger = slog.New(slog.NewTextHandler(&warnings, nil))
			r := s.open()
			refuse := s.Client.TxPipeline()
			refuse.Del(t.Context(), s.key)
			refuse.ConfigSet(t.Context(), setting, "1")
			_, err := refuse.Exec(t.Context())
			must(t, err)
			r.AwaitUnhealthy(reply)
			began := time.Now()
			s.Do("CONFIG", "RESETSTAT")
			r.WantNothing(2 * time.Second)

			// Each attempt begins by asking what is pending.
			attempts := 0
			statistics := s.Do("INFO", "commandstats").(string)
			if calls := regexp.MustCompile(`xpending:calls=(\d+)`).FindStringSubmatch(statistics); calls != nil {
				attempts, _ = strconv.Atoi(calls[1])
			}
			if most := 12 + 3*int(time.Since(began).Seconds()); attempts > most || warnings.Load() > 2 {
				t.Errorf("%d attempts, and %d warnings", attempts, warnings.Load())
			}
			s.Do("CONFIG", "SET", setting, "0")
			s.add("1")
			wantBodies(t, r.Take(1), "1")
		})
	}
}
