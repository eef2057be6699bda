// Package secure holds the TLS and SASL keys that brokers and sinks share in the configuration.
package secure

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
)

// SASL is the credentials for a Kafka cluster.
type SASL struct {
	Mechanism string `key:"mechanism,required" oneof:"PLAIN SCRAM-SHA-256 SCRAM-SHA-512" doc:"The SASL mechanism."`
	Username  string `key:"username,required" doc:"The user."`
	Password  string `key:"password,required,secret" doc:"The user's password."`
}

// TLS serves any client that takes a *tls.Config.
//
//nolint:lll // A tag cannot be wrapped.
type TLS struct {
	CAFile             string `key:"ca_file,path" doc:"PEM certificates to trust in place of the system's."`
	CertFile           string `key:"cert_file,path" doc:"The client's PEM certificate, for mutual TLS."`
	KeyFile            string `key:"key_file,path" doc:"The unencrypted PEM key of cert_file."`
	ServerName         string `key:"server_name" doc:"The name to expect in the server's certificate, if not its address."`
	InsecureSkipVerify bool   `key:"insecure_skip_verify" default:"false" doc:"Accepts any certificate, which lets the server be impersonated."`
}

// Load reads the files. Nil settings give nil, which is plain text. Mistakes are placed below the key section.
func (s *TLS) Load(section string) (*tls.Config, error) {
	if s == nil {
		return nil, nil
	}
	c := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: s.ServerName, InsecureSkipVerify: s.InsecureSkipVerify}
	var authorityErr, identityErr error
	if s.CAFile != "" {
		c.RootCAs, authorityErr = loadAuthorities(s.CAFile)
	}
	if s.CertFile != "" || s.KeyFile != "" {
		c.Certificates, identityErr = s.loadIdentity(section)
	}
	return c, errors.Join(decode.Under(section+".ca_file", authorityErr), identityErr)
}

func loadAuthorities(path string) (*x509.CertPool, error) {
	text, err := config.ReadPEM(path)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(text) {
		return nil, fmt.Errorf("%s holds no PEM certificate", path)
	}
	return pool, nil
}

func (s *TLS) loadIdentity(section string) ([]tls.Certificate, error) {
	if s.CertFile == "" || s.KeyFile == "" {
		return nil, decode.Under(section, errors.New("cert_file and key_file go together"))
	}
	certificate, certificateErr := config.ReadPEM(s.CertFile)
	key, keyErr := config.ReadPEM(s.KeyFile)
	err := errors.Join(decode.Under(section+".cert_file", certificateErr), decode.Under(section+".key_file", keyErr))
	if err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair(certificate, key)
	return []tls.Certificate{pair}, decode.Under(section+".cert_file", err)
}
