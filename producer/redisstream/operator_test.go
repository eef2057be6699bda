package redisstream_test

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/triggerd/triggerd/internal/testing/redistest"
	"github.com/triggerd/triggerd/producer/redisstream"
)

func TestTrimmedUnreadEntriesAreCountedAndReportedUntilSettled(t *testing.T) {
	s := anyStream(t)
	r := s.stalled()
	s.add(numbers(0, 500)...)
	r.AwaitBacklog(501, false)
	s.Do("XTRIM", s.key, "MAXLEN", 300)
	r.AwaitBacklog(301, false)
	r.Settle(acked, wantBodies(t, r.Take(1), "first")...)
	loss := s.takeLoss(r, "200 of the entries")
	must(t, r.Close())

	r = s.open()
	if again := s.takeLoss(r, "200 of the entries"); again.ID != loss.ID {
		t.Errorf("loss %s came again as %s", loss.ID, again.ID)
	} else {
		r.Settle(rejected, again)
	}
	r.AwaitBacklog(300, false)
	r.Settle(acked, wantBodies(t, r.Take(300), numbers(200, 500)...)...)
	r.AwaitBacklog(0, true)
	must(t, r.Close())
	s.open().WantNothing(quiet)
}

func TestStreamEmptiedWhileNobodyReadsIsALoss(t *testing.T) {
	s := anyStream(t)
	must(t, s.openErr())
	s.add("a", "b", "c")
	s.Do("XTRIM", s.key, "MAXLEN", 0)
	r := s.open()
	loss := s.takeLoss(r, "3 of the entries")
	r.AwaitBacklog(1, false)
	r.Settle(rejected, loss)
	r.AwaitBacklog(0, true)
}

func TestDeletedUnreadEntriesAreReported(t *testing.T) {
	for name, c := range map[string]struct {
		entries, deleted int
		report           string
		backlog          int64
	}{
		"among few":  {10, 4, "1 of the entries", 10},
		"the last":   {10, 9, "1 of the entries", 10},
		"among many": {300, 150, "one or more of the entries", -1},
	} {
		t.Run(name, func(t *testing.T) {
			s := anyStream(t)
			r := s.stalled()
			all := numbers(0, c.entries)
			s.Do("XDEL", s.key, s.add(all...)[c.deleted])
			r.AwaitBacklog(c.backlog, false)
			r.Settle(acked, r.Take(1)...)
			r.Settle(rejected, s.takeLoss(r, c.report))
			r.Settle(acked, wantBodies(t, r.Take(c.entries-1), slices.Delete(all, c.deleted, c.deleted+1)...)...)
			r.AwaitBacklog(0, true)
			s.add("next")
			wantBodies(t, r.Take(1), "next")
		})
	}
}

func TestRemovingWhatWasReadOrCameBeforeTheGroupIsNoLoss(t *testing.T) {
	s := anyStream(t)
	ids := s.add("trimmed", "a", "deleted", "b")
	s.Do("XTRIM", s.key, "MAXLEN", 3)
	s.Do("XDEL", s.key, ids[2])
	r := s.open()
	r.Settle(acked, wantBodies(t, r.Take(2), "a", "b")...)
	s.Do("XDEL", s.key, ids[3])
	s.Do("XTRIM", s.key, "MAXLEN", 0)
	s.add("c")
	r.Settle(acked, wantBodies(t, r.Take(1), "c")...)
	r.AwaitBacklog(0, true)
	r.WantNothing(quiet)
}

func TestPendingEntryThatWasDeletedIsReported(t *testing.T) {
	for _, consumer := range []string{"us", "crashed"} {
		t.Run(consumer, func(t *testing.T) {
			s := anyStream(t)
			s.config.Lease = 200 * time.Millisecond
			id := s.add("gone")[0]
			s.abandon(consumer, 1)
			s.Do("XDEL", s.key, id)
			r := s.open()
			s.takeLoss(r, id, "while it was pending")
			must(t, r.Close())

			r = s.open()
			r.Settle(rejected, s.takeLoss(r, id))
			r.AwaitBacklog(0, true)
		})
	}
}

func TestHeldEntryOutlivesItsTrimming(t *testing.T) {
	s := anyStream(t)
	s.config.Lease = 200 * time.Millisecond
	r := s.stalled()
	held := r.Take(1)
	s.Do("XTRIM", s.key, "MAXLEN", 0)
	r.WantNothing(3 * s.config.Lease)
	s.awaitPending(1) // so that a crash now would be reported
	r.Settle(failed, held...)
	r.Settle(acked, wantBodies(t, r.Take(1), "first")...)
	r.AwaitBacklog(0, true)
}

func TestReusedEntryIDsGetNewMessageIDs(t *testing.T) {
	for name, wipe := range map[string]func(*stream){
		"deleted":   func(s *stream) { s.Do("DEL", s.key) },
		"flushed":   func(s *stream) { s.Do("FLUSHALL") },
		"restarted": func(s *stream) { s.Restart() },
	} {
		t.Run(name, func(t *testing.T) {
			s := privateStream(t, redistest.Options{})
			s.Do("XADD", s.key, "1-1", "payload", "same")
			r := s.open()
			old := r.Take(1)
			wipe(s)
			s.Do("XADD", s.key, "1-1", "payload", "same")
			fresh := wantBodies(t, r.Take(1), "same")
			if fresh[0].ID == old[0].ID {
				t.Errorf("both have the ID %s", old[0].ID)
			}
			r.Settle(acked, old...)
			r.AwaitBacklog(1, false)
			r.Settle(acked, fresh...)
			r.AwaitBacklog(0, true)
		})
	}
}

func TestOldVerdictSparesAnotherConsumersEntryInANewStream(t *testing.T) {
	s := anyStream(t)
	s.Do("XADD", s.key, "1-1", "payload", "old")
	r := s.open()
	old := r.Take(1)
	_, err := s.Client.TxPipelined(t.Context(), func(p redis.Pipeliner) error {
		p.Del(t.Context(), s.key)
		p.Do(t.Context(), "XADD", s.key, "1-1", "payload", "new")
		p.XGroupCreate(t.Context(), s.key, "g", "0")
		p.Do(t.Context(), "XREADGROUP", "GROUP", "g", "other", "STREAMS", s.key, ">")
		return nil
	})
	must(t, err)
	r.Settle(acked, old...)
	must(t, r.Close())
	s.awaitPending(1)
}

func TestServerSetBackToASnapshot(t *testing.T) {
	s := privateStream(t, redistest.Options{})
	s.Do("XADD", s.key, "1-1", "payload", "kept")
	r := s.open()
	r.Settle(acked, r.Take(1)...)
	s.Do("SAVE")
	s.Do("XADD", s.key, "2-1", "payload", "forgotten")
	old := r.Take(1)
	s.Restart()
	s.Do("XADD", s.key, "2-1", "payload", "other")
	if fresh := wantBodies(t, r.Take(1), "other"); fresh[0].ID == old[0].ID {
		t.Errorf("both have the ID %s", old[0].ID)
	}
}

func TestDeletedStreamReportsWhatWasSeenWaiting(t *testing.T) {
	s := anyStream(t)
	s.config.StartAt = redisstream.Latest // which must not apply to the new stream
	must(t, s.openErr())
	r := s.stalled()
	last := s.add("a", "b")[1]
	r.AwaitBacklog(3, false)
	s.Do("DEL", s.key)
	s.Do("XADD", s.key, "9000000000000-0", "payload", "new")
	r.Settle(acked, r.Take(1)...)
	r.Settle(rejected, s.takeLoss(r, "deleted", last))
	r.Settle(acked, wantBodies(t, r.Take(1), "new")...)
	r.AwaitBacklog(0, true)
}

func TestGroupThatIsDestroyedOrRewoundRepeatsUnderTheSameIDs(t *testing.T) {
	for name, command := range map[string][]any{"destroyed": {"DESTROY", "g"}, "rewound": {"SETID", "g", "0"}} {
		t.Run(name, func(t *testing.T) {
			s := anyStream(t)
			s.Do("XADD", s.key, "1-1", "payload", "a")
			s.add("b")
			r := s.open()
			old := r.Take(2)
			r.Settle(acked, old...)
			s.Do(append([]any{"XGROUP", command[0], s.key}, command[1:]...)...)
			again := wantBodies(t, r.Take(2), "a", "b")
			if again[0].ID != old[0].ID || again[1].ID != old[1].ID {
				t.Errorf("%s and %s came again as %s and %s", old[0].ID, old[1].ID, again[0].ID, again[1].ID)
			}
			r.Settle(acked, again...)
			r.AwaitBacklog(0, true)
		})
	}
}

func TestDeletingOurConsumerLosesNothingThatIsHeld(t *testing.T) {
	s := anyStream(t)
	r := s.stalled()
	s.Do("XGROUP", "DELCONSUMER", s.key, "g", "us")
	r.Settle(failed, r.Take(1)...)
	r.AwaitBacklog(1, false)
	r.Settle(acked, wantBodies(t, r.Take(1), "first")...)
	r.AwaitBacklog(0, true)
}

func TestOutageShowsAndIsRiddenOut(t *testing.T) {
	s := privateStream(t, redistest.Options{Durable: true})
	s.add(numbers(0, 50)...)
	r := s.open()
	held := r.Take(50)
	r.WantNothing(quiet)
	s.Kill()
	r.Settle(acked, held...)
	r.AwaitUnhealthy(s.Client.Options().Addr)
	r.WantNothing(quiet)

	s.Restart()
	r.AwaitBacklog(0, true)
	s.awaitPending(0)
	must(t, r.Close())
	// The count of entries read must have survived, or these would look lost.
	s.Restart()
	s.add("next")
	s.Do("XTRIM", s.key, "MAXLEN", 1)
	wantBodies(t, s.open().Take(1), "next")
}

func TestFullServerIsStillDrained(t *testing.T) {
	s := privateStream(t, redistest.Options{})
	must(t, s.openErr())
	s.add("a", "b")
	s.Do("CONFIG", "SET", "maxmemory", 1)
	r := s.open()
	r.Settle(acked, r.Take(2)...)
	r.AwaitBacklog(0, true)
}

func TestServerThatIsDemotedShowsUntilItIsPromoted(t *testing.T) {
	s := privateStream(t, redistest.Options{})
	r := s.open()
	host, port, _ := strings.Cut(s.Client.Options().Addr, ":")
	s.Do("REPLICAOF", host, port) // of itself, so that it keeps its data
	r.AwaitUnhealthy("READONLY")
	s.Do("REPLICAOF", "NO", "ONE")
	s.add("a")
	r.Settle(acked, wantBodies(t, r.Take(1), "a")...)
	r.AwaitBacklog(0, true)
}

func TestKeyOfAnotherTypeShowsUntilItIsRemoved(t *testing.T) {
	s := anyStream(t)
	r := s.open()
	s.Do("SET", s.key, "x")
	r.AwaitUnhealthy("WRONGTYPE")
	s.Do("DEL", s.key)
	s.add("a")
	wantBodies(t, r.Take(1), "a")
}

func TestCloseEndsWithItsContextWhenTheServerHangs(t *testing.T) {
	s := privateStream(t, redistest.Options{})
	s.config.RequestTimeout = time.Hour
	source, err := redisstream.Opener(s.config)(t.Context())
	must(t, err)
	s.Do("CLIENT", "PAUSE", time.Hour.Milliseconds())
	ctx, cancel := context.WithCancel(t.Context())
	time.AfterFunc(quiet, cancel)
	wantError(t, source.Close(ctx), "releasing")
}
