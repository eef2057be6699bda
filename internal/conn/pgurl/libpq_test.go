package pgurl_test

import (
	"crypto/tls"
	"net/url"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/internal/conn/pgurl"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
)

func TestLibpqsOwnParametersDoNotReachTheServer(t *testing.T) {
	database, err := url.Parse(pgtest.Private(t).URL())
	if err != nil {
		t.Fatal(err)
	}
	port := database.Port()
	for _, c := range []struct{ host, query, name string }{
		{database.Host, "keepalives=1&keepalives_idle=30&keepalives_interval=5&keepalives_count=3", "triggerd"},
		{database.Host, "keepalives=0&tcp_user_timeout=9000", "triggerd"},
		{database.Host, "gssencmode=prefer&sslcompression=0&load_balance_hosts=disable&sslcrl=", "triggerd"},
		{database.Host, "ssl_min_protocol_version=TLSv1.2&fallback_application_name=mine", "mine"},
		{database.Host, "application_name=first&fallback_application_name=second", "first"},
		{"db.invalid:" + port, "hostaddr=127.0.0.1", "triggerd"},
		{"", "hostaddr=127.0.0.1&port=" + port, "triggerd"},
	} {
		database.Host, database.RawQuery = c.host, c.query
		config, err := pgurl.Parse(database.String())
		if err != nil {
			t.Fatalf("%s: %v", c.query, err)
		}
		conn, err := pgx.ConnectConfig(t.Context(), config.ConnConfig)
		if err != nil {
			t.Fatalf("%s: %v", c.query, err)
		}
		if name := conn.PgConn().ParameterStatus("application_name"); name != c.name {
			t.Errorf("%s: the application is %q", c.query, name)
		}
		_ = conn.Close(t.Context())
	}
}

func TestTLSVersionsApplyToEveryHost(t *testing.T) {
	config, err := pgurl.Parse("postgres://a,b/app?sslmode=require&ssl_min_protocol_version=TLSv1.3")
	if err != nil {
		t.Fatal(err)
	}
	conn := config.ConnConfig
	if conn.TLSConfig.MinVersion != tls.VersionTLS13 || conn.Fallbacks[0].TLSConfig.MinVersion != tls.VersionTLS13 {
		t.Error("a host allows an older version")
	}
}

func TestParametersThatCannotBeHonouredAreRefusedByName(t *testing.T) {
	for _, parameter := range []string{
		"gssencmode=require", "sslcrl=hunter2", "requirepeer=postgres", "replication=database", "requiressl=1",
		"oauth_client_secret=hunter2", "schema=public", "keepalives_idle=soon", "hostaddr=hunter2", "hostaddr=127.0.0.1",
		"ssl_min_protocol_version=SSLv3", "ssl_max_protocol_version=TLSv1.1",
	} {
		name, _, _ := strings.Cut(parameter, "=")
		_, err := pgurl.Parse("postgres://a,b/app?" + parameter)
		if err == nil || !strings.Contains(err.Error(), name) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", parameter, err)
		}
	}
}
