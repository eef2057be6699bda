package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
)

const (
	askTimeout     = 10 * time.Second
	maxAnswerBytes = 64 << 20
)

// askDaemon gets a path from the daemon at base or, if that is nil, at the configured address.
func askDaemon(ctx context.Context, settings config.HTTP, base *url.URL, path string) ([]byte, error) {
	transport := &http.Transport{DisableKeepAlives: true, TLSClientConfig: trustIn(settings.TLS, base == nil)}
	if base == nil {
		var err error
		if base, err = ownAddress(settings); err != nil {
			return nil, err
		}
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, base.JoinPath(path).String(), http.NoBody)
	if err != nil {
		return nil, err
	}
	if settings.Token != "" {
		request.Header.Set("Authorization", "Bearer "+settings.Token)
	}
	// The token goes to that address alone: through no proxy, and after no redirect.
	client := http.Client{Transport: transport, Timeout: askTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	response, err := client.Do(request)
	if untrusted, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return nil, fmt.Errorf("cannot trust %s: %w%s", base, untrusted.Err, trustAdvice(untrusted.Err))
	} else if err != nil {
		return nil, fmt.Errorf("no daemon answers at %s: %w; start one with `triggerd run`, or give --url",
			base, cmp.Or(errors.Unwrap(err), err))
	}
	defer response.Body.Close() //nolint:errcheck // it was only read
	body, err := io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes))
	if err != nil {
		return nil, fmt.Errorf("%s broke off its answer: %w", base, err)
	}
	if response.StatusCode != http.StatusOK {
		var refusal struct{ Error string }
		_ = json.Unmarshal(body, &refusal) // a proxy's or another server's answer is shown as it is
		said := printable(cmp.Or(refusal.Error, string(body)))
		return nil, fmt.Errorf("%s answered %d: %.300s", base, response.StatusCode, said)
	}
	return body, nil
}

func trustAdvice(err error) string {
	if misnamed, ok := errors.AsType[x509.HostnameError](err); ok {
		if name := nameIn(misnamed.Certificate); name != "" {
			return "; give --url a name that the certificate has, such as " + printable(name)
		}
		return "; the certificate needs a subjectAltName"
	}
	if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		return "; SSL_CERT_FILE can name its authority"
	}
	return ""
}

func ownAddress(settings config.HTTP) (*url.URL, error) {
	host, port, _ := net.SplitHostPort(settings.Listen) // loading has checked it
	if port == "0" {
		return nil, errors.New("http.listen leaves the port to the system; give --url the address that the daemon logged")
	}
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1"
	}
	address := &url.URL{Scheme: "http", Host: net.JoinHostPort(host, port)}
	if settings.TLS != nil {
		address.Scheme = "https"
	}
	return address, nil
}

// trustIn adds the configured certificate, if it can be read, to the system's. The daemon's own address need not be one
// that the certificate names, so there it is enough for the daemon to hold it.
func trustIn(files *config.ServerTLS, ownAddress bool) *tls.Config {
	trust := &tls.Config{MinVersion: tls.VersionTLS12}
	if files == nil {
		return trust
	}
	chain, err := config.ReadPEM(files.CertFile)
	if err != nil {
		return trust
	}
	if trust.RootCAs, err = x509.SystemCertPool(); err != nil {
		trust.RootCAs = x509.NewCertPool()
	}
	trust.RootCAs.AppendCertsFromPEM(chain)
	if ownAddress {
		trust.ServerName = firstName(chain)
	}
	return trust
}

// firstName returns a name or address that a chain's first certificate is for, or "".
func firstName(chain []byte) string {
	for block, rest := pem.Decode(chain); block != nil; block, rest = pem.Decode(rest) {
		// The key may be in the same file.
		if leaf, err := x509.ParseCertificate(block.Bytes); err == nil && nameIn(leaf) != "" {
			return nameIn(leaf)
		}
	}
	return ""
}

func nameIn(certificate *x509.Certificate) string {
	switch {
	case len(certificate.DNSNames) > 0:
		return certificate.DNSNames[0]
	case len(certificate.IPAddresses) > 0:
		return certificate.IPAddresses[0].String()
	}
	return ""
}
