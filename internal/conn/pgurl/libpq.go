package pgurl

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// The driver sends the server every parameter that it does not know, and the server then refuses the connection. This
// file deals with those that other clients take for themselves.

// An unsupported parameter is accepted only with a value that asks for nothing.
type unsupported struct {
	harmless []string
	remedy   string
}

var unsupportedParameters = map[string]unsupported{
	"gssencmode":          {[]string{"disable", "prefer"}, "encrypt with sslmode instead"},
	"gssdelegation":       {[]string{"0"}, "remove it"},
	"gsslib":              {[]string{"gssapi", "sspi"}, "remove it"},
	"load_balance_hosts":  {[]string{"disable"}, "remove it, and the hosts are tried in order"},
	"replication":         {[]string{"0", "false", "off", "no"}, "remove it"},
	"requirepeer":         {nil, "remove it, and protect the socket's folder"},
	"requiressl":          {[]string{"0"}, "write sslmode=require"},
	"sslcompression":      {[]string{"0", "1"}, "remove it"}, // No supported server compresses.
	"sslcrl":              {nil, "revocation lists are not read"},
	"sslcrldir":           {nil, "revocation lists are not read"},
	"sslkeylogfile":       {nil, "remove it"},
	"scram_client_key":    {nil, "give a password"},
	"scram_server_key":    {nil, "give a password"},
	"oauth_issuer":        {nil, "give a password or a certificate"},
	"oauth_client_id":     {nil, "give a password or a certificate"},
	"oauth_client_secret": {nil, "give a password or a certificate"},
	"oauth_scope":         {nil, "give a password or a certificate"},
	// These are JDBC's and Prisma's.
	"ApplicationName":  {nil, "write application_name"},
	"currentSchema":    {nil, "write search_path"},
	"schema":           {nil, "write search_path"},
	"connection_limit": {nil, "write pool_max_conns"},
	"pgbouncer":        {nil, "remove it, as a pooler is recognised"},
}

// parameters are those of a connection that have yet to be dealt with.
type parameters map[string]string

func (p parameters) take(name string) string {
	value := p[name]
	delete(p, name)
	return value
}

// applyLibpqParameters honours or refuses each parameter that is not for the server. Its errors quote no value.
func applyLibpqParameters(conn *pgconn.Config) error {
	p := parameters(conn.RuntimeParams)
	for _, name := range slices.Sorted(maps.Keys(unsupportedParameters)) {
		value, parameter := p.take(name), unsupportedParameters[name]
		if value == "" || slices.Contains(parameter.harmless, value) {
			continue
		}
		if len(parameter.harmless) > 0 {
			name = "this value of " + name
		}
		return fmt.Errorf("%s is not supported; %s", name, parameter.remedy)
	}
	p["application_name"] = cmp.Or(p["application_name"], p.take("fallback_application_name"))
	return cmp.Or(p.applyKeepalives(conn), p.applyTLSVersions(conn), p.applyHostAddresses(conn))
}

func (p parameters) applyKeepalives(conn *pgconn.Config) error {
	given := map[string]int{}
	for _, name := range []string{"keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count"} {
		text := p.take(name)
		if text == "" {
			continue
		}
		number, err := strconv.ParseUint(text, 10, 15)
		if err != nil {
			return fmt.Errorf("%s is not a whole number from 0 to 32767", name)
		}
		given[name] = int(number)
	}
	if len(given) == 0 {
		return nil
	}
	dialer := &net.Dialer{Timeout: conn.ConnectTimeout, KeepAlive: -1}
	if enabled, said := given["keepalives"]; enabled != 0 || !said {
		dialer.KeepAliveConfig = net.KeepAliveConfig{
			Enable:   true,
			Idle:     time.Duration(given["keepalives_idle"]) * time.Second,
			Interval: time.Duration(given["keepalives_interval"]) * time.Second,
			Count:    given["keepalives_count"],
		}
	}
	conn.DialFunc = dialer.DialContext
	return nil
}

var tlsVersions = map[string]uint16{
	"":      0,
	"tlsv1": tls.VersionTLS10, "tlsv1.1": tls.VersionTLS11, "tlsv1.2": tls.VersionTLS12, "tlsv1.3": tls.VersionTLS13,
}

func (p parameters) applyTLSVersions(conn *pgconn.Config) error {
	lowest, lowestKnown := tlsVersions[strings.ToLower(p.take("ssl_min_protocol_version"))]
	highest, highestKnown := tlsVersions[strings.ToLower(p.take("ssl_max_protocol_version"))]
	if !lowestKnown || !highestKnown {
		return errors.New("ssl_min_protocol_version and ssl_max_protocol_version take TLSv1, TLSv1.1, TLSv1.2 or TLSv1.3")
	}
	if highest != 0 && highest < cmp.Or(lowest, tls.VersionTLS12) {
		return errors.New("ssl_max_protocol_version is below ssl_min_protocol_version, whose default is TLSv1.2")
	}
	for _, secure := range tlsConfigs(conn) {
		secure.MinVersion = cmp.Or(lowest, secure.MinVersion)
		secure.MaxVersion = cmp.Or(highest, secure.MaxVersion)
	}
	return nil
}

// applyHostAddresses connects to each hostaddr in place of its host, whose name still serves for TLS.
func (p parameters) applyHostAddresses(conn *pgconn.Config) error {
	list := p.take("hostaddr")
	if list == "" {
		return nil
	}
	// A host comes twice if it is tried both with and without TLS.
	targets := append([]*pgconn.FallbackConfig{{Host: conn.Host, Port: conn.Port}}, conn.Fallbacks...)
	hosts := slices.CompactFunc(targets, func(a, b *pgconn.FallbackConfig) bool {
		return a.Host == b.Host && a.Port == b.Port
	})
	addresses := strings.Split(list, ",")
	if len(hosts) > 1 && len(hosts) != len(addresses) {
		return errors.New("hostaddr must have one address for each host")
	}
	byHost := map[string][]string{}
	for i, address := range addresses {
		if address == "" {
			continue
		}
		if _, err := netip.ParseAddr(address); err != nil {
			return errors.New("hostaddr is not a numeric address; give a name as the host")
		}
		host := hosts[min(i, len(hosts)-1)].Host
		byHost[host] = append(byHost[host], address)
	}
	lookUp := conn.LookupFunc
	conn.LookupFunc = func(ctx context.Context, host string) ([]string, error) {
		if given := byHost[host]; given != nil {
			return given, nil
		}
		return lookUp(ctx, host)
	}
	return nil
}

// withHostForAddress returns a connection string whose hostaddr is its host too, if it has the one and not the other.
// The driver would otherwise use its default, which may be a socket, and set up no TLS.
func withHostForAddress(text string, conn *pgconn.Config) (_ string, changed bool) {
	first, _, _ := strings.Cut(conn.RuntimeParams["hostaddr"], ",")
	network, _ := pgconn.NetworkAddress(conn.Host, conn.Port)
	if _, err := netip.ParseAddr(first); err != nil || network != "unix" {
		return text, false
	}
	if strings.Contains(text, "://") {
		return text + "&host=" + first, true
	}
	return text + " host=" + first, true
}
