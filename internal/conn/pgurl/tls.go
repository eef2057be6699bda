package pgurl

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/url"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/triggerd/triggerd/auth/tlsfiles"
)

// followTLSFiles has each new connection use what sslrootcert, sslcert and sslkey hold then.
func followTLSFiles(conn *pgconn.Config, connString string) {
	identity := identityIn(connString)
	for _, secure := range tlsConfigs(conn) {
		isVerified := !secure.InsecureSkipVerify || secure.VerifyPeerCertificate != nil
		if secure.RootCAs != nil && isVerified {
			followAuthorities(secure, connString)
		}
		if identity != nil {
			secure.GetClientCertificate = identity
		}
	}
}

func tlsConfigs(conn *pgconn.Config) (all []*tls.Config) {
	if conn.TLSConfig != nil {
		all = append(all, conn.TLSConfig)
	}
	for _, fallback := range conn.Fallbacks {
		if fallback.TLSConfig != nil {
			all = append(all, fallback.TLSConfig)
		}
	}
	return all
}

// followAuthorities replaces the check of the server's certificate by the same check against the present authorities.
// It parses the string again to get them, since the environment or a service file may be what names their file.
func followAuthorities(secure *tls.Config, connString string) {
	var host string // Only sslmode=verify-full checks it.
	if !secure.InsecureSkipVerify {
		host = secure.ServerName
	}
	var lastGood atomic.Pointer[x509.CertPool]
	lastGood.Store(secure.RootCAs)
	secure.InsecureSkipVerify, secure.VerifyPeerCertificate = true, nil
	secure.VerifyConnection = func(state tls.ConnectionState) error {
		if fresh, err := pgconn.ParseConfig(connString); err == nil {
			if all := tlsConfigs(fresh); len(all) > 0 && all[0].RootCAs != nil {
				lastGood.Store(all[0].RootCAs)
			}
		}
		if len(state.PeerCertificates) == 0 {
			return errors.New("the server has no certificate")
		}
		options := x509.VerifyOptions{DNSName: host, Roots: lastGood.Load(), Intermediates: x509.NewCertPool()}
		for _, intermediate := range state.PeerCertificates[1:] {
			options.Intermediates.AddCert(intermediate)
		}
		_, err := state.PeerCertificates[0].Verify(options)
		return err
	}
}

// identityIn returns a callback that keeps the last good pair through a renewal, if a URL names an unencrypted one.
// Otherwise the driver reads the pair for each connection, which fails while the two files do not match.
func identityIn(connString string) func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
	parsed, err := url.Parse(connString)
	if err != nil {
		return nil
	}
	files, err := tlsfiles.Load(tlsfiles.Files{Cert: parsed.Query().Get("sslcert"), Key: parsed.Query().Get("sslkey")})
	if err != nil || len(files.Certificates) == 0 {
		return nil
	}
	return func(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
		if pair := &tlsfiles.Current(files).Certificates[0]; request.SupportsCertificate(pair) == nil {
			return pair, nil
		}
		return new(tls.Certificate), nil
	}
}
