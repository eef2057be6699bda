// Package secure holds the TLS, SASL and OAuth keys that brokers and sinks share in the configuration.
package secure

import (
	"crypto/tls"
	"errors"
	"log/slog"

	"github.com/triggerd/triggerd/auth/tlsfiles"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
)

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

// Load reads the files, which the result then follows. Nil settings give nil, which is plain text. Mistakes are placed
// below the key section.
func (s *TLS) Load(section string, log *slog.Logger) (*tls.Config, error) {
	if s == nil {
		return nil, nil
	}
	c, err := tlsfiles.Load(tlsfiles.Files{CA: s.CAFile, Cert: s.CertFile, Key: s.KeyFile, Logger: log})
	if err != nil {
		if placed := s.mistakes(section); placed != nil {
			err = placed
		}
		return new(tls.Config), err
	}
	c.ServerName, c.InsecureSkipVerify = s.ServerName, s.InsecureSkipVerify
	return c, nil
}

// mistakes tries each file by itself, to learn which key is at fault.
func (s *TLS) mistakes(section string) error {
	_, err := tlsfiles.Load(tlsfiles.Files{CA: s.CAFile})
	return errors.Join(decode.Under(section+".ca_file", err), s.identityMistakes(section))
}

func (s *TLS) identityMistakes(section string) error {
	if s.CertFile == "" && s.KeyFile == "" {
		return nil
	}
	if s.CertFile == "" || s.KeyFile == "" {
		return decode.Under(section, errors.New("cert_file and key_file go together"))
	}
	_, certificateErr := config.ReadPEM(s.CertFile)
	_, keyErr := config.ReadPEM(s.KeyFile)
	if certificateErr == nil && keyErr == nil {
		_, certificateErr = tlsfiles.Load(tlsfiles.Files{Cert: s.CertFile, Key: s.KeyFile})
	}
	return errors.Join(decode.Under(section+".cert_file", certificateErr), decode.Under(section+".key_file", keyErr))
}
