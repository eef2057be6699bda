package redisstream_test

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/google/go-cmp/cmp"
	"github.com/redis/go-redis/v9"

	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/redistest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/producertest"
	"github.com/triggerd/triggerd/producer/redisstream"
)

func TestConformance(t *testing.T) {
	t.Parallel()
	producertest.Run(t, func(t *testing.T) producertest.Broker {
		t.Helper()
		s := newStream(t, redistest.Any(t))
		s.config.KeyField, s.config.DeadLetterStream, s.config.Lease = "key", s.Key("dead"), 2*time.Second
		var outage func(context.Context, bool) error
		if os.Getenv("TRIGGERD_TEST_REDIS") == "" { // Faults are for our own server only.
			var network *relay.Relay
			network, s.config.URL = relay.Before(t, s.config.URL)
			outage = network.SetDown
		}
		return producertest.Broker{
			Open: redisstream.Opener(s.config), Lease: s.config.Lease, RedeliveryDelay: s.config.RedeliveryBackoff,
			Outage:   outage,
			Recreate: func(ctx context.Context) error { return s.Client.Del(ctx, s.key).Err() },
			FailDeadLetters: func(ctx context.Context, failing bool) error {
				if failing {
					return s.Client.Set(ctx, s.config.DeadLetterStream, "not a stream", 0).Err()
				}
				return s.Client.Del(ctx, s.config.DeadLetterStream).Err()
			},
			Publish: func(_ context.Context, messages []*producer.Message) error {
				for _, m := range messages {
					command := []any{"XADD", s.key, "*", "key", m.Key, "payload", m.Body}
					for _, h := range m.Headers {
						command = append(command, h.Name, h.Value)
					}
					s.Do(command...)
				}
				return nil
			},
			DeadLetters: func(ctx context.Context) (bodies [][]byte, _ error) {
				letters, err := s.Client.XRange(ctx, s.config.DeadLetterStream, "-", "+").Result()
				for _, letter := range letters {
					bodies = append(bodies, []byte(letter.Values["payload"].(string)))
				}
				return bodies, err
			},
		}
	})
}

func TestFieldsBecomeBodyAndHeaders(t *testing.T) {
	s := anyStream(t)
	s.Do("XADD", s.key, "1700000000123-4", "z", "1", "payload", "é \"q\"\n", "a", "")
	s.Do("XADD", s.key, "*", "other", "\xff")
	z, a := producer.Header{Name: "z", Value: []byte("1")}, producer.Header{Name: "a", Value: []byte{}}

	got := wantBodies(t, s.open().Take(2), "é \"q\"\n", "")
	if diff := cmp.Diff([]producer.Header{z, a}, got[0].Headers); diff != "" {
		t.Errorf("headers (-want +got):\n%s", diff)
	}
	// Stores hold this ID, so it must never change.
	if want := s.key + "~fef4bf37fb94eb12/4@1700000000123"; got[0].ID != want || got[0].Time.UnixMilli() != 1700000000123 {
		t.Errorf("the ID is %s and the time %v, want %s", got[0].ID, got[0].Time, want)
	}
	wantError(t, got[1].Defect, `no field "payload"`)

	s.config.BodyField, s.config.Group = "", "another"
	got = wantBodies(t, s.open().Take(2), `{"z":"1","payload":"é \"q\"\n","a":""}`, "")
	if len(got[0].Headers) != 3 {
		t.Errorf("the headers are %q", got[0].Headers)
	}
	wantError(t, got[1].Defect, `"other"`, "not UTF-8")
}

func TestLatestSkipsOnlyWhatCameBeforeTheGroup(t *testing.T) {
	s := anyStream(t)
	s.config.StartAt = redisstream.Latest
	s.add("old")
	must(t, s.openErr())
	s.add("new")
	wantBodies(t, s.open().Take(1), "new")
}

func TestLargeEntriesComeInSmallBatches(t *testing.T) {
	s := anyStream(t)
	s.add(slices.Repeat([]string{strings.Repeat("x", 1<<20)}, 24)...)
	r := s.open()
	r.Take(16)
	r.PollFor(time.Minute)
	if len(r.Waiting) > 4 {
		t.Errorf("%d MiB came at once", len(r.Waiting))
	}
}

func TestIntakeStopsWhileEverythingFails(t *testing.T) {
	s := anyStream(t)
	s.config.RedeliveryBackoff = time.Hour
	s.add(numbers(0, 20_000)...)
	r := s.open()
	r.Settle(failed, r.Take(16_384)...)
	r.Waiting = nil
	r.WantNothing(quiet)
}

func TestDeadLetterKeepsTheEntryAndWaitsForItsStream(t *testing.T) {
	s := anyStream(t)
	dead := s.Key("dead")
	s.config.DeadLetterStream = dead
	s.add("bad", "good")
	r := s.open()
	held := r.Take(2)
	s.Do("SET", dead, "in the way")
	r.Settle(producer.Outcome{Rejected: 1, Reason: "\xff" + strings.Repeat("é", 10_000)}, held[0])
	r.Settle(acked, held[1])
	r.AwaitUnhealthy("WRONGTYPE")
	s.awaitPending(1)

	s.Do("DEL", dead)
	r.AwaitBacklog(0, true)
	letters := s.Client.XRange(t.Context(), dead, "-", "+").Val()
	if len(letters) != 1 {
		t.Fatalf("the dead letters are %v", letters)
	}
	fields := letters[0].Values
	if reason := fields[redisstream.FieldReason].(string); len(reason) != 1023 || !utf8.ValidString(reason) ||
		fields["payload"] != "bad" || fields[redisstream.FieldMessageID] != held[0].ID {
		t.Errorf("the dead letter is %q", fields)
	}
}

func TestEntriesOfADeadConsumerAreAllRecoveredBeforeItIsRemoved(t *testing.T) {
	s := anyStream(t)
	s.config.Lease = 200 * time.Millisecond
	all := numbers(0, 1500)
	s.add(all...)
	s.abandon("crashed", len(all))
	// A reader that is never polled takes one page, and meanwhile would remove any consumer that it thought disposable.
	s.Do("XGROUP", "CREATECONSUMER", s.key, "g", "empty")
	r := s.open()
	awaitRemoval := func(name string) {
		readertest.Eventually(t, func() error {
			s.config.Consumer = "passing"
			must(t, s.openErr())
			if slices.Contains(s.consumers(), name) {
				return fmt.Errorf("%s is still in the group", name)
			}
			return nil
		})
	}
	awaitRemoval("empty")
	r.AwaitBacklog(1500, false)

	recovered := map[string]bool{}
	for len(recovered) < len(all) {
		r.PollFor(time.Minute)
		for _, m := range r.Waiting {
			recovered[string(m.Body)] = true
		}
		r.Settle(acked, r.Take(len(r.Waiting))...)
	}
	r.AwaitBacklog(0, true)
	awaitRemoval("crashed")
}

func TestOwnPendingEntriesComeFirstAndAtOnce(t *testing.T) {
	s := anyStream(t)
	s.config.Lease = time.Hour
	all := numbers(0, 700)
	s.add(all...)
	s.abandon("us", 600)
	wantBodies(t, s.open().Take(700), all...)
}

func TestCloseHandsEntriesToAnotherConsumerAtOnce(t *testing.T) {
	s := anyStream(t)
	s.config.Lease = time.Hour
	must(t, s.stalled().Close())
	s.config.Consumer = "next"
	wantBodies(t, s.open().Take(1), "first")
}

func TestEntriesAreRenewedWhileNobodyPolls(t *testing.T) {
	s := anyStream(t)
	s.config.Lease = 600 * time.Millisecond
	s.add("polled", "failed")
	s.config.RedeliveryBackoff = time.Hour
	r := s.open()
	r.Settle(failed, r.Take(2)[1])
	s.add("fetched")
	s.awaitPending(3)
	time.Sleep(2 * s.config.Lease)
	readertest.Eventually(t, func() error {
		lapsed := s.Client.XPendingExt(t.Context(), &redis.XPendingExtArgs{
			Stream: s.key, Group: "g", Idle: s.config.Lease, Start: "-", End: "+", Count: 10,
		})
		if len(lapsed.Val()) > 0 {
			return fmt.Errorf("these have lapsed: %v", lapsed.Val())
		}
		return lapsed.Err()
	})
	s.awaitPending(3)
}

func TestCaughtUpToKeepsMovingOnAStreamThatIsNeverIdle(t *testing.T) {
	s := anyStream(t)
	s.open().CheckNeverIdle(func() { s.add("x") })
}

func TestTLSAndAUserWithTheDocumentedRights(t *testing.T) {
	s := privateStream(t, redistest.Options{TLS: true})
	s.Do("ACL", "SETUSER", "app", "on", ">p@ss/word", "~"+s.key, "+@stream", "+@connection", "+eval", "+exists")
	s.config.Username, s.config.Password = "app", "p@ss/word"
	s.add("a", "b")
	r := s.open()
	r.Settle(acked, r.Take(2)[0])
	r.AwaitBacklog(1, false)
	must(t, r.Close())

	s.config.TLS = nil
	wantError(t, s.openErr(), "certificate")
	s.config.URL, s.config.RequestTimeout = strings.Replace(s.URL, "rediss", "redis", 1), time.Second
	wantError(t, s.openErr(), "TLS")
}

func TestRefusalsNameTheCauseAndNoSecret(t *testing.T) {
	s := privateStream(t, redistest.Options{})
	s.Do("SET", "text", "x")
	s.Do("ACL", "SETUSER", "limited", "on", ">hunter2", "~other", "+@all")
	sound := s.config
	for cause, spoil := range map[string]func(*redisstream.Config){
		"WRONGPASS":                 func(c *redisstream.Config) { c.Password = "hunter2" },
		"NOAUTH":                    func(c *redisstream.Config) { c.URL = "redis://" + s.Client.Options().Addr },
		"NOPERM":                    func(c *redisstream.Config) { c.Username, c.Password = "limited", "hunter2" },
		"WRONGTYPE":                 func(c *redisstream.Config) { c.Stream = "text" },
		`dead-letter stream "text"`: func(c *redisstream.Config) { c.DeadLetterStream = "text" },
		"out of range":              func(c *redisstream.Config) { c.URL = strings.TrimSuffix(c.URL, "0") + "99" },
	} {
		s.config = sound
		spoil(&s.config)
		err := s.openErr()
		wantError(t, err, cause)
		if strings.Contains(err.Error(), "hunter2") || strings.Contains(err.Error(), s.Password) {
			t.Errorf("a password shows in %q", err)
		}
	}
}

func TestValidateReportsEveryMistakeAndNeverTheURL(t *testing.T) {
	wantError(t, redisstream.Config{StartAt: "x", Lease: 1, Policy: 7, RedeliveryBackoff: -1}.Validate(),
		"no URL", "no stream", `start "x"`, "lease", "policy", "backoff")
	wantError(t, redisstream.Config{Stream: "s", DeadLetterStream: "s"}.Validate(), "never end")
	for _, url := range []string{
		"redis://u:hunter2/x@host", "redis://:123#hunter2@host", "redis://:123?hunter2@host", "redis://u:hunter2%zz@host",
		"http://u:hunter2@host", "u:hunter2@host", "redis://host/hunter2", "redis://host?hunter2=1",
	} {
		err := redisstream.Config{URL: url, Stream: "s"}.Validate()
		wantError(t, err, "malformed")
		if strings.Contains(err.Error(), "hunter2") {
			t.Errorf("the password shows in %q", err)
		}
	}
}
