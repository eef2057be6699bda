// Package pgurl reads PostgreSQL connection strings without ever showing their passwords, and finds out what kind of
// server a connection has reached.
package pgurl

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

var errMalformedURL = errors.New("the URL is malformed: want postgres://user:password@host:port/database, " +
	"with any of @ / ? & % and spaces in the user or password percent-encoded, such as %40 for @")

// soundURL matches a URL in which an @ ends the user and password, or is in a parameter's value. With one anywhere
// else, part of a password may be taken for a host or database, which errors do show.
var soundURL = regexp.MustCompile(`^postgres(ql)?://([^@/:?]*(:[^@/]*)?@)?[^@?]*(\?[^@]*|/[^@?]*\?[a-z_]+=.*)?$`)

// Parse reads a connection string, for a client that writes. Its connections refuse a standby or a read-only server,
// and end if their server becomes one.
//
// Its errors never quote the string, since the password in a malformed one cannot be told from the rest.
func Parse(url string) (*pgxpool.Config, error) {
	config, err := ParseForReading(url)
	if err == nil {
		requireWritable(config)
	}
	return config, err
}

// ParseForReading is [Parse] for a client that never writes, and so can use a standby.
func ParseForReading(url string) (*pgxpool.Config, error) {
	if strings.Contains(url, "://") && !soundURL.MatchString(url) {
		return nil, errMalformedURL
	}
	config, err := pgxpool.ParseConfig(url)
	if err != nil {
		const afterQuotation = "`: "
		at := strings.LastIndex(err.Error(), afterQuotation)
		if at < 0 || strings.Contains(err.Error(), "failed to parse as") {
			return nil, errMalformedURL
		}
		return nil, errors.New("in the URL: " + err.Error()[at+len(afterQuotation):])
	}

	conn := config.ConnConfig
	if withHost, changed := withHostForAddress(url, &conn.Config); changed {
		return ParseForReading(withHost)
	}
	followTLSFiles(&conn.Config, url)
	if conn.ConnectTimeout == 0 {
		conn.ConnectTimeout = 10 * time.Second
	}
	if err := applyLibpqParameters(&conn.Config); err != nil {
		return nil, fmt.Errorf("in the URL: %w", err)
	}
	if conn.RuntimeParams["application_name"] == "" {
		conn.RuntimeParams["application_name"] = "triggerd"
	}
	conn.RuntimeParams["client_encoding"] = "UTF8"
	if conn.DefaultQueryExecMode == pgx.QueryExecModeCacheStatement {
		// A plan that was kept from when the tables were empty would read them whole once they are not.
		conn.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
	return config, nil
}
