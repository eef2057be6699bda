// Package mskiam signs in to Amazon MSK with AWS credentials, by SASL AWS_MSK_IAM. Its [Mechanism] goes in the field
// SASLMechanism of the Kafka source's and the Kafka sink's configuration. Importing it links the AWS SDK.
package mskiam

import (
	"cmp"
	"context"
	"fmt"
	"regexp"
	"sync"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/twmb/franz-go/pkg/sasl"
	saslaws "github.com/twmb/franz-go/pkg/sasl/aws"

	"github.com/triggerd/triggerd/auth/awsauth"
	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/producer"
)

// A Mechanism is a [sasl.Mechanism]. It is safe for concurrent use, and clients that share one share its credentials.
type Mechanism struct {
	config   awsauth.Config
	findings findings.List

	mu sync.Mutex
	// loaded has no credentials until the first sign-in.
	loaded aws.Config
}

var brokerRegion = regexp.MustCompile(`\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com(?:\.cn)?:`)

// New reports every mistake in the configuration, or returns a mechanism. It looks for no credentials.
//
// A signature is for the region in the broker's host name, or else for AWS_REGION. The configuration's Region only says
// where a role is assumed, and defaults to the same.
func New(c awsauth.Config) (*Mechanism, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	return &Mechanism{config: c}, nil
}

// Name implements [sasl.Mechanism].
func (*Mechanism) Name() string { return "AWS_MSK_IAM" }

// Authenticate implements [sasl.Mechanism]. The client calls it for each connection, and again on that connection
// before the session which the broker granted ends.
func (m *Mechanism) Authenticate(ctx context.Context, host string) (sasl.Session, []byte, error) {
	const finding = "credentials"
	found, err := m.credentials(ctx, host)
	if err != nil {
		err = fmt.Errorf("getting AWS credentials for MSK: %w", err)
		if ctx.Err() == nil {
			m.findings.Problem(finding, err.Error())
		}
		return nil, nil, err
	}
	m.findings.Clear(finding)
	auth := saslaws.Auth{AccessKey: found.AccessKeyID, SecretKey: found.SecretAccessKey, SessionToken: found.SessionToken}
	session, message, err := auth.AsManagedStreamingIAMMechanism().Authenticate(ctx, host)
	if err != nil {
		return nil, nil, fmt.Errorf("signing for %s, which needs AWS_REGION unless it is a name of MSK's: %w", host, err)
	}
	return session, message, nil
}

func (m *Mechanism) credentials(ctx context.Context, host string) (aws.Credentials, error) {
	loaded, err := m.load(ctx, host)
	if err != nil {
		return aws.Credentials{}, err
	}
	defer awsauth.Close(loaded) // A mechanism is never closed, and the next renewal is far off.
	return loaded.Credentials.Retrieve(ctx)
}

func (m *Mechanism) load(ctx context.Context, host string) (_ aws.Config, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.loaded.Credentials == nil {
		config := m.config
		if parts := brokerRegion.FindStringSubmatch(host); parts != nil {
			config.Region = cmp.Or(config.Region, parts[1])
		}
		m.loaded, err = awsauth.Load(ctx, config)
	}
	return m.loaded, err
}

// Diagnose implements [producer.Diagnoser]. The Kafka source and sink add its problems to their own.
func (m *Mechanism) Diagnose() producer.Diagnosis { return m.findings.Diagnose() }
