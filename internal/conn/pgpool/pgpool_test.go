package pgpool

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(pgtest.Main(m)) }

func open(t *testing.T, url, parameters string) *Client {
	t.Helper()
	separator := "?"
	if strings.Contains(url, "?") {
		separator = "&"
	}
	c, err := Open(url + separator + parameters)
	readertest.Must(t, err)
	t.Cleanup(c.Close)
	return c
}

func ask(t *testing.T, c *Client, query string) (answer string) {
	t.Helper()
	err := c.Use(t.Context(), func(conn *pgx.Conn) error { return conn.QueryRow(t.Context(), query).Scan(&answer) })
	if err != nil {
		t.Error(err)
	}
	return answer
}

func awaitConnections(t *testing.T, url, application string, most int) {
	t.Helper()
	readertest.Eventually(t, func() error {
		query := `SELECT count(*) FROM pg_stat_activity WHERE application_name = '` + application + `'`
		if open := pgtest.Value[int](t, url, query); open > most {
			return fmt.Errorf("%d connections are open", open)
		}
		return nil
	})
}

func TestOneLimitCoversEveryDatabaseOfAServer(t *testing.T) {
	var url string
	var clients []*Client
	for range 4 {
		url = pgtest.Database(t)
		for range 5 {
			clients = append(clients, open(t, url, "application_name=limited&pool_max_conns=3&pool_max_conn_idle_time=1h"))
		}
	}
	var users sync.WaitGroup
	for _, c := range clients {
		users.Go(func() {
			if name := ask(t, c, `SELECT current_database()::text FROM pg_sleep(0.02)`); name != c.config.ConnConfig.Database {
				t.Errorf("a client of %s reached %s", c.config.ConnConfig.Database, name)
			}
		})
	}
	users.Wait()
	awaitConnections(t, url, "limited", 3)
}

func TestSearchPathsShareAConnectionAndPasswordsDoNot(t *testing.T) {
	url := pgtest.Private(t).URL()
	const idle, query = "&pool_max_conn_idle_time=1h", `SELECT pg_backend_pid() || current_setting('search_path')`
	a, b := open(t, url, "search_path=a"+idle), open(t, url, "options=-csearch_path%3Db"+idle)
	pid := strings.TrimSuffix(ask(t, a, query), "a")
	if second, third := ask(t, b, query), ask(t, a, query); second != pid+"b" || third != pid+"a" {
		t.Errorf("after %sa came %s and %s", pid, second, third)
	}
	if plain := ask(t, open(t, url, "application_name=triggerd"), query); !strings.HasSuffix(plain, "public") {
		t.Errorf("a URL with no search path got %s", plain)
	}
	err := open(t, url, "search_path=a&password=wrong").Use(t.Context(), func(*pgx.Conn) error { return nil })
	readertest.WantError(t, err, "password")
}

func TestIdleConnectionsAreGivenBack(t *testing.T) {
	url := pgtest.Database(t)
	ask(t, open(t, url, "application_name=resting&pool_max_conn_idle_time=50ms"), `SELECT 'x'`)
	awaitConnections(t, url, "resting", 0)
}

func TestStuckClientLeavesRoomForTheOthers(t *testing.T) {
	url := pgtest.Database(t)
	stuck, other := open(t, url, "pool_max_conns=4"), open(t, url, "pool_max_conns=2")
	entered, finish := make(chan struct{}, 8), make(chan struct{})
	var users sync.WaitGroup
	defer users.Wait()
	defer close(finish)
	for range cap(entered) {
		users.Go(func() {
			_ = stuck.Use(t.Context(), func(*pgx.Conn) error {
				entered <- struct{}{}
				<-finish
				return nil
			})
		})
	}
	for range 3 {
		<-entered
	}
	ask(t, other, `SELECT 'x'`)

	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	err := stuck.Use(ctx, func(*pgx.Conn) error { return errors.New("it got the last connection") })
	readertest.WantError(t, err, "one of the 4 connections")
}
