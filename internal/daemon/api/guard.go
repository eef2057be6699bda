package api

import (
	"cmp"
	"crypto/sha256"
	"crypto/subtle"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/triggerd/triggerd/internal/daemon/config"
)

// A guard decides who is answered. Without a token, it is all that stands between a daemon on loopback and any web page
// that its operator has open.
type guard struct {
	token   atomic.Pointer[[sha256.Size]byte] // a digest, so that comparing gives away not even the length
	hosts   []string
	exposed bool // to other machines
}

func newGuard(settings config.HTTP, exposed bool) *guard {
	g := &guard{exposed: exposed}
	g.setToken(settings.Token)
	for _, host := range append([]string{settings.Listen}, settings.Hosts...) {
		g.hosts = append(g.hosts, hostName(host))
	}
	return g
}

// setToken ignores an empty one, so that a daemon which has a token never loses it.
func (g *guard) setToken(token string) {
	if token != "" {
		g.token.Store(new(sha256.Sum256([]byte(token))))
	}
}

var safetyHeaders = map[string]string{
	"Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; " +
		"object-src 'none'",
	"X-Content-Type-Options":       "nosniff",
	"X-Frame-Options":              "DENY",
	"Cross-Origin-Resource-Policy": "same-origin",
	"Referrer-Policy":              "no-referrer",
	"Cache-Control":                "no-store",
}

// before puts the checks that hold for every path in front of a handler.
func (g *guard) before(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for name, value := range safetyHeaders {
			w.Header().Set(name, value)
		}
		switch host := hostName(r.Host); {
		case !g.knowsHost(host):
			refuse(http.StatusForbidden, "this daemon does not answer to %.300q; http.hosts can allow it", host).send(w)
		case isCrossOrigin(r) && !opensPage(r):
			refuse(http.StatusForbidden, "requests from other origins are refused").send(w)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// hostName leaves out the port, which a tunnel or a container may have changed.
func hostName(authority string) string {
	if host, _, err := net.SplitHostPort(authority); err == nil {
		authority = host
	}
	return strings.TrimSuffix(strings.Trim(strings.ToLower(authority), "[]"), ".")
}

// knowsHost guards against DNS rebinding, in which a stranger points a name at this machine so that their page shares
// the daemon's origin. An IP address is safe, since it cannot be pointed elsewhere. So is a request with no host, which
// some load balancers' probes send and no browser does.
func (g *guard) knowsHost(host string) bool {
	if _, err := netip.ParseAddr(host); host == "" || config.IsLoopback(host) || err == nil && g.exposed {
		return true
	}
	return slices.ContainsFunc(g.hosts, func(known string) bool {
		suffix, wild := strings.CutPrefix(known, "*")
		return host == known || wild && strings.HasSuffix(host, suffix)
	})
}

// isCrossOrigin goes by what a browser adds to a request, which a page cannot forge. Browsers send Sec-Fetch-Site only
// over HTTPS or to loopback.
func isCrossOrigin(r *http.Request) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site != "same-origin" && site != "none"
	}
	from := cmp.Or(r.Header.Get("Origin"), r.Referer())
	origin, err := url.Parse(from)
	return from != "" && (err != nil || !strings.EqualFold(origin.Host, r.Host))
}

// opensPage lets a link lead to the page, which holds no data.
func opensPage(r *http.Request) bool {
	return r.Method == http.MethodGet && r.URL.Path == "/" && r.Header.Get("Origin") == "" &&
		cmp.Or(r.Header.Get("Sec-Fetch-Dest"), "document") == "document"
}

// authorize returns nil if the request has the token, or none is needed.
func (g *guard) authorize(r *http.Request) error {
	want := g.token.Load()
	if want == nil {
		return nil
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return refuse(http.StatusUnauthorized, "send the daemon's http.token in the header Authorization: Bearer TOKEN")
	}
	if given := sha256.Sum256([]byte(strings.TrimSpace(token))); subtle.ConstantTimeCompare(given[:], want[:]) != 1 {
		return refuse(http.StatusUnauthorized, "the token is not the daemon's http.token")
	}
	return nil
}
