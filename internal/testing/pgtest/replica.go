package pgtest

import (
	"fmt"
	"net/url"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/testserver"
)

// A Replica is a hot standby that streams from a primary, asynchronously. Its methods fail the test on any error.
type Replica struct {
	*Server
	tb      testing.TB
	primary *Server
	link    *relay.Relay
}

// Replicate starts a replica of a server, and removes it when the test ends.
func Replicate(tb testing.TB, primary *Server) *Replica {
	tb.Helper()
	testserver.Require(tb, Program("pg_basebackup"), InstallHint)
	r := &Replica{tb: tb, primary: primary, link: relay.Start(tb, primary.Addr())}
	r.Server = &Server{dir: temporaryDir(tb), password: primary.password}
	must(tb, r.makeFolder())
	output, err := r.command("pg_basebackup", "--pgdata=data", "--write-recovery-conf", "--checkpoint=fast", "--no-sync",
		"--dbname="+At(tb, primary.URL(), r.link.Addr)).CombinedOutput()
	if err != nil {
		tb.Fatalf("pg_basebackup: %v\n%s", err, output)
	}
	must(tb, onFreePort(r.launchOn))
	tb.Cleanup(func() { must(tb, r.Crash()) })
	return r
}

// Lag waits until the replica has all that the primary has committed, and then lets nothing more reach it.
func (r *Replica) Lag() {
	r.tb.Helper()
	position := Value[string](r.tb, r.primary.URL(), "SELECT pg_current_wal_flush_lsn()::text")
	replayed := fmt.Sprintf("SELECT pg_last_wal_replay_lsn() >= '%s'", position)
	for deadline := time.Now().Add(patience); !Value[bool](r.tb, r.URL(), replayed); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.tb.Fatal("the replica did not catch up")
		}
	}
	r.link.Cut()
}

// Promote makes the replica a primary, with what it has received.
func (r *Replica) Promote() {
	r.tb.Helper()
	r.link.Cut()
	if !Value[bool](r.tb, r.URL(), "SELECT pg_promote(true, 120)") {
		r.tb.Fatal("the replica was not promoted")
	}
}

// At returns a database's URL with another host:port, such as that of a relay, a replica or a pooler.
func At(tb testing.TB, databaseURL, addr string) string {
	tb.Helper()
	address, err := url.Parse(databaseURL)
	must(tb, err)
	address.Host = addr
	return address.String()
}
