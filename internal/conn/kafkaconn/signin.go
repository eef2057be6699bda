package kafkaconn

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/twmb/franz-go/pkg/sasl"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/producer"
)

// A renewer is a mechanism that renews its credentials ahead of need, until ctx ends.
type renewer interface{ KeepFresh(ctx context.Context) }

func (s Settings) validateSASL() error {
	hasPassword := s.Username != "" || s.Password != ""
	switch {
	case s.Custom != nil && (s.Mechanism != "" || hasPassword):
		return errors.New("SASLMechanism takes the place of SASL, so give only one of them")
	case s.Mechanism == "" && hasPassword:
		return errors.New("SASL credentials need a mechanism: PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512")
	case s.Mechanism == "":
		return nil
	case s.mechanism() == nil:
		return fmt.Errorf("SASL mechanism %q is not PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512; set SASLMechanism for another",
			s.Mechanism)
	case s.Username == "" || s.Password == "":
		return errors.New("SASL needs a username and a password")
	}
	return nil
}

func (s Settings) mechanism() sasl.Mechanism {
	switch strings.ToUpper(s.Mechanism) {
	case "PLAIN":
		return plain.Auth{User: s.Username, Pass: s.Password}.AsMechanism()
	case "SCRAM-SHA-256":
		return scram.Auth{User: s.Username, Pass: s.Password}.AsSha256Mechanism()
	case "SCRAM-SHA-512":
		return scram.Auth{User: s.Username, Pass: s.Password}.AsSha512Mechanism()
	}
	if s.Custom == nil {
		return nil
	}
	// The wrapper hides any Close method. A client would call it, while others still use the mechanism.
	return struct{ sasl.Mechanism }{s.Custom}
}

// Diagnose returns an adapter's own findings, and then those of its mechanism.
func (s Settings) Diagnose(own *findings.List) producer.Diagnosis {
	all, signIn := own.Diagnose(), findings.Of(s.Custom)
	all.Problems = append(all.Problems, signIn.Problems...)
	all.Warnings = append(all.Warnings, signIn.Warnings...)
	return all
}
