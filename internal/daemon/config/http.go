package config

import (
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
)

// HTTP configures the HTTP server.
type HTTP struct {
	Listen string     `key:"listen" default:"127.0.0.1:7450" doc:"The host:port to serve on."`
	Token  string     `key:"token,secret,nonempty" doc:"What callers must send. Any address but loopback needs one."`
	Hosts  []string   `key:"hosts,commas" doc:"More host names that callers may use."`
	TLS    *ServerTLS `key:"tls" doc:"Serves HTTPS in place of HTTP."`
	// ListenSet reports that Listen was given, and is not merely the default.
	ListenSet bool
}

// ServerTLS names the files of the server's identity.
type ServerTLS struct {
	CertFile string `key:"cert_file,required,path" doc:"The server's PEM certificate, followed by its chain."`
	KeyFile  string `key:"key_file,required,path" doc:"The unencrypted PEM key of cert_file."`
}

// shortestToken puts guessing out of reach, as failed attempts are not slowed down.
const shortestToken = 16

var hostPattern = regexp.MustCompile(`^(\*\.)?[\w-]+(\.[\w-]+)*\.?$`)

// LoadHTTP returns what Load would give as Config.HTTP. Like [LoadStore] it looks at no other key, and it does not read
// the TLS files, which a client may have no right to. Its error is [decode.Mistakes].
func LoadHTTP(path string, options Options) (HTTP, error) {
	d := decode.New(path, options.Environ)
	root, file := readOneKey(d, path, "http")
	if root != nil {
		checkHTTP(d, root, &file.HTTP)
	}
	return file.HTTP, d.Err()
}

// IsLoopback reports whether a name or address, with no port, can only mean this machine.
func IsLoopback(host string) bool {
	address, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && address.Unmap().IsLoopback()
}

func checkHTTP(d *decode.Decoder, root *decode.Node, h *HTTP) {
	listen := root.Find("http", "listen")
	h.ListenSet, h.Token = listen.Given(), strings.TrimSpace(h.Token) // a secret that was a file may end in a newline
	d.Hide(h.Token, "(hidden)")
	host, port, err := net.SplitHostPort(h.Listen)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	switch {
	case d.Mistaken("http.listen"):
	case err != nil:
		d.Report(listen.Place, "http.listen", "%s is not a host and port, such as 127.0.0.1:7450", listen.Shown())
	case !IsLoopback(host) && h.Token == "" && !d.Mistaken("http.token"):
		d.Report(listen.Place, "http.listen", "%s can be reached from other machines, so it needs http.token; "+
			"`openssl rand -hex 32` makes one", listen.Shown())
	}

	unsendable := strings.ContainsFunc(h.Token, func(r rune) bool { return r <= ' ' || r > '~' })
	if h.Token != "" && (len(h.Token) < shortestToken || unsendable) {
		d.Report(root.PlaceOf("http.token"), "http.token",
			"want %d or more ASCII characters with no spaces; `openssl rand -hex 32` makes a token", shortestToken)
	}
	for i, name := range h.Hosts {
		if _, err := netip.ParseAddr(name); err != nil && !hostPattern.MatchString(name) {
			d.Report(root.PlaceOf("http.hosts"), "http.hosts",
				"item %d is not a host name with no scheme or port, such as triggerd.example.com or *.example.com", i+1)
		}
	}
}

func checkCertificate(d *decode.Decoder, root *decode.Node, s *ServerTLS) {
	if s != nil && !d.Mistaken("http.tls") {
		_, err := s.Load()
		d.ReportKeyErrors(root.Find("http", "tls"), "http.tls", err)
	}
}

// Load reads the files as they are now.
func (s *ServerTLS) Load() (*tls.Certificate, error) {
	certificate, certificateErr := ReadPEM(s.CertFile)
	key, keyErr := ReadPEM(s.KeyFile)
	if err := errors.Join(decode.Under("cert_file", certificateErr), decode.Under("key_file", keyErr)); err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair(certificate, key)
	if err != nil {
		return nil, decode.Under("cert_file", err)
	}
	return &pair, nil
}

// ReadPEM returns a file as UTF-8 with no byte-order mark, which would hide its first block.
func ReadPEM(path string) ([]byte, error) {
	if strings.Contains(path, "-----BEGIN") {
		return nil, errors.New("want the path of a file, not its content") // which may be a private key
	}
	text, err := decode.ReadLimited(path)
	if err != nil {
		return nil, err
	}
	text, _, err = transform.Bytes(unicode.BOMOverride(transform.Nop), text)
	return text, err
}
