// Package pgpool bounds the connections that a whole process has to one PostgreSQL server.
//
// A pgxpool.Pool serves one URL. Here the URLs of a server share one limit, even if they name different databases or
// users, and those that differ only in their search path share the connections themselves.
package pgpool

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/triggerd/triggerd/internal/conn/connpool"
	"github.com/triggerd/triggerd/internal/conn/pgurl"
)

const (
	// defaultLimit holds for a server unless one of its URLs has pool_max_conns.
	defaultLimit = 10
	// defaultIdleTime holds for a URL that has no pool_max_conn_idle_time.
	defaultIdleTime = 5 * time.Second
	// pingAfter is how long a connection may be idle and still be lent unchecked.
	pingAfter = time.Second
)

// A Client is one user of a server, such as a stream or a sink. It is safe for concurrent use.
type Client struct {
	pool       *connpool.Pool[*connection]
	config     *pgxpool.Config
	login      string
	searchPath string
}

var (
	// sessionParameter matches those that have no bearing on which database is reached, and as whom.
	sessionParameter = regexp.MustCompile(
		`[?& ](?i:search_path|options|timezone|application_name|pool_\w+)=('[^']*'|[^& ]*)`)
	searchPathOption = regexp.MustCompile(`^\s*(?:-c\s*|--)search_path=([^\s\\]+)\s*$`)
)

// Open returns a client for a connection string, as [pgurl.Parse] reads it. It connects to nothing.
func Open(url string) (*Client, error) {
	config, err := pgurl.Parse(url)
	if err != nil {
		return nil, err
	}
	c := &Client{config: config}
	limit, idleTime := &connpool.OwnLimit{Default: defaultLimit, Setting: "pool_max_conns in the URL"}, defaultIdleTime
	if strings.Contains(url, "pool_max_conns") {
		limit.Given = int(config.MaxConns)
	}
	if strings.Contains(url, "pool_max_conn_idle_time") {
		idleTime = config.MaxConnIdleTime
	}

	settings := map[string]string{}
	for name, value := range config.ConnConfig.RuntimeParams {
		settings[strings.ToLower(name)] = value
	}
	c.searchPath = settings["search_path"]
	if option := searchPathOption.FindStringSubmatch(settings["options"]); option != nil {
		c.searchPath = cmp.Or(c.searchPath, option[1])
		delete(settings, "options")
	}
	delete(settings, "search_path")
	// Other options can choose the server, behind a proxy.
	c.login = strings.ReplaceAll(sessionParameter.ReplaceAllString(url, ""), "?", "&") + " " + settings["options"]
	c.pool = connpool.New(connpool.Config[*connection]{
		Protocol: "postgres", Address: net.JoinHostPort(config.ConnConfig.Host, strconv.Itoa(int(config.ConnConfig.Port))),
		Key: fmt.Sprintf("%s %q %t", c.login, settings, c.searchPath != ""), IdleTime: idleTime, OwnLimit: limit,
		Open: c.newConnection, Close: (*connection).close, Fit: c.fit, Prepare: c.prepare,
	})
	return c, nil
}

// Login is equal for clients that reach the same database as the same user. It holds the password.
func (c *Client) Login() string { return c.login }

// TimeZoneGiven reports whether the URL sets the session's time zone.
func (c *Client) TimeZoneGiven() bool {
	for name := range c.config.ConnConfig.RuntimeParams {
		if strings.EqualFold(name, "timezone") {
			return true
		}
	}
	return false
}

// Connect opens a connection that is the caller's to close, and does not count towards the limit. It may be called
// after Close.
func (c *Client) Connect(ctx context.Context) (*pgx.Conn, error) {
	config := c.config.ConnConfig.Copy()
	if c.config.BeforeConnect != nil {
		if err := c.config.BeforeConnect(ctx, config); err != nil {
			return nil, err
		}
	}
	return pgx.ConnectConfig(ctx, config)
}

// Use lends work a connection, in which it must leave no setting. ctx bounds the wait for that. The error is work's, or
// else an [*AcquireError].
func (c *Client) Use(ctx context.Context, work func(*pgx.Conn) error) error {
	conn, err := c.pool.Get(ctx)
	if err != nil {
		return &AcquireError{err}
	}
	defer c.giveBack(conn)
	return work(conn.Conn)
}

func (c *Client) giveBack(conn *connection) {
	if !conn.isReusable(c.config.MaxConnLifetime) {
		c.pool.Discard(conn)
		return
	}
	conn.idleSince = time.Now()
	c.pool.Put(conn)
}

// An AcquireError says why there was no connection to lend.
type AcquireError struct{ cause error }

func (e *AcquireError) Error() string { return e.cause.Error() }

func (e *AcquireError) Unwrap() error { return e.cause }

func (c *Client) newConnection(ctx context.Context) (*connection, error) {
	opened, err := c.Connect(ctx)
	if err != nil {
		return nil, err
	}
	conn := &connection{Conn: opened, searchPath: c.searchPath, opened: time.Now()}
	if c.searchPath == "" {
		return conn, nil
	}
	if conn.pooled, err = pgurl.Pooled(ctx, opened.PgConn()); err != nil {
		conn.close()
		return nil, err
	}
	return conn, nil
}

// prepare checks a connection that has been idle, and gives it the client's search path.
func (c *Client) prepare(ctx context.Context, conn *connection) (err error) {
	switch {
	case conn.searchPath != c.searchPath:
		conn.searchPath = c.searchPath
		const set = `SELECT pg_catalog.set_config('search_path', $1, false)`
		err = conn.PgConn().ExecParams(ctx, set, [][]byte{[]byte(c.searchPath)}, nil, nil, nil).Read().Err
	case time.Since(conn.idleSince) > pingAfter:
		err = conn.Ping(ctx)
	}
	if err == nil && pgurl.ReadOnly(conn.PgConn()) {
		return pgurl.ErrReadOnly
	}
	return err
}

// Close ends the idle connections that this client used last. One that is lent ends when it comes back.
func (c *Client) Close() { c.pool.Close() }

// A connection is one of a server's.
type connection struct {
	*pgx.Conn
	searchPath string
	// pooled is set behind a pooler, where a changed search path would stay in a session that others get.
	pooled            bool
	opened, idleSince time.Time
}

// fit prefers a connection that has the client's search path already.
func (c *Client) fit(conn *connection) int {
	switch {
	case conn.searchPath == c.searchPath:
		return 1
	case conn.pooled:
		return -1
	}
	return 0
}

func (conn *connection) isReusable(lifetime time.Duration) bool {
	wire := conn.PgConn()
	return !wire.IsClosed() && !wire.IsBusy() && wire.TxStatus() == 'I' &&
		(lifetime <= 0 || time.Since(conn.opened) < lifetime)
}

func (conn *connection) close() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = conn.Close(ctx) // The socket is closed either way.
}
