package pgurl_test

import (
	"fmt"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/internal/conn/pgurl"
	"github.com/triggerd/triggerd/internal/testing/certtest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/relay"
)

func TestNewConnectionsUseRenewedFiles(t *testing.T) {
	for _, mode := range []string{"verify-full", "verify-ca", "require"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			secret := certtest.New(t)
			database, err := url.Parse(pgtest.Database(t))
			must(t, err)
			front, err := relay.Listen(t.Context(), database.Host, secret.Server("postgresql"))
			must(t, err)
			defer front.Close()
			connector := func(host, authority string) func() error {
				database.Host = host
				database.RawQuery = fmt.Sprintf("sslnegotiation=direct&sslmode=%s&sslrootcert=%s&sslcert=%s&sslkey=%s",
					mode, authority, secret.Cert, secret.Key)
				config, err := pgurl.Parse(database.String())
				must(t, err)
				return func() error {
					conn, err := pgx.ConnectConfig(t.Context(), config.ConnConfig)
					if err != nil {
						return err
					}
					return conn.Close(t.Context())
				}
			}
			readertest.WantError(t, connector(front.Addr, certtest.New(t).CA)(), "unknown authority")
			misnamed := connector(strings.Replace(front.Addr, "127.0.0.1", "localhost", 1), secret.CA)()
			if (misnamed != nil) != (mode == "verify-full") {
				t.Errorf("by a name that the certificate lacks: %v", misnamed)
			}

			connect := connector(front.Addr, secret.CA)
			must(t, connect())
			secret.Renew()
			readertest.Eventually(t, connect)
			must(t, os.WriteFile(secret.Key, nil, 0o600))
			must(t, os.WriteFile(secret.CA, nil, 0o600))
			must(t, connect())
		})
	}
}
