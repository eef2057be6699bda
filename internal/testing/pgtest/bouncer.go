package pgtest

import (
	"context"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/internal/testing/testserver"
)

// A Bouncer is PgBouncer in transaction mode, in front of every database of one server.
type Bouncer struct {
	// URL names the database that the pooler was started for.
	URL string

	adminURL string
}

const bouncerConfig = `[databases]
* = host=%s port=%d
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = scram-sha-256
auth_file = users
admin_users = %s
pool_mode = transaction
max_client_conn = 500
%s
`

// Pool starts PgBouncer in front of a database, and stops it when the test ends. Each setting is a line of its
// configuration. The test runs only against real servers; see [testserver.RequireReal].
//
// Give each database a pooler of its own. Dropping a database ends its sessions, and PgBouncer before 1.21 crashes if
// a session ends while its query is being cancelled.
func Pool(tb testing.TB, databaseURL string, settings ...string) *Bouncer {
	tb.Helper()
	testserver.RequireReal(tb)
	program := testserver.Require(tb, bouncerProgram(), "install PgBouncer (apt-get install pgbouncer)")
	server, err := pgx.ParseConfig(databaseURL)
	must(tb, err)
	account, err := serverAccount()
	must(tb, err)
	dir := temporaryDir(tb)
	users := filepath.Join(dir, "users")
	must(tb, os.WriteFile(users, fmt.Appendf(nil, "%q %q\n", server.User, server.Password), 0o600))
	must(tb, account.adopt(dir, users))

	b := &Bouncer{}
	must(tb, onFreePort(func(port int) error {
		config := fmt.Appendf(nil, bouncerConfig, server.Host, server.Port, port, server.User, strings.Join(settings, "\n"))
		if err := os.WriteFile(filepath.Join(dir, "pgbouncer.ini"), config, 0o644); err != nil {
			return err
		}
		b.URL = At(tb, databaseURL, fmt.Sprint("127.0.0.1:", port))
		cmd := exec.CommandContext(context.Background(), program, "pgbouncer.ini")
		cmd.Dir, cmd.SysProcAttr = dir, account.attributes()
		running, err := startProcess(cmd, b.URL)
		if err == nil {
			tb.Cleanup(running.Kill)
		}
		return err
	}))
	admin, err := url.Parse(b.URL)
	must(tb, err)
	admin.Path = "/pgbouncer"
	b.adminURL = admin.String()
	return b
}

// bouncerProgram also looks where Debian puts it, which is not in an ordinary user's PATH.
func bouncerProgram() string {
	if path, err := exec.LookPath("/usr/sbin/pgbouncer"); err == nil {
		return path
	}
	return "pgbouncer"
}

// Admin runs a command of the pooler's console, such as PAUSE, and returns once it has finished.
func (b *Bouncer) Admin(command string) error { return execute(b.adminURL, command) }
