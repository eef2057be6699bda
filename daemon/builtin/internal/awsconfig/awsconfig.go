// Package awsconfig turns the keys for AWS into a configuration. Importing it links the AWS SDK.
package awsconfig

import (
	"errors"
	"log/slog"
	"strings"

	"github.com/aws/aws-sdk-go-v2/credentials"

	"github.com/triggerd/triggerd/auth/awsauth"
	"github.com/triggerd/triggerd/internal/conn/httptransport"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/daemon/kinds/awskeys"
	"github.com/triggerd/triggerd/internal/daemon/kinds/secure"
)

// Service is the keys of a kind that calls an AWS service over HTTP. The kind's settings embed it.
type Service struct {
	awskeys.Credentials

	Endpoint string      `key:"endpoint,nonempty" doc:"The URL of a private endpoint or of an emulator."`
	TLS      *secure.TLS `key:"tls,toggle" doc:"Changes whom the connections trust."`
}

// Config checks the keys, and places each mistake at its own.
func (s Service) Config(log *slog.Logger) (awsauth.Config, error) {
	c, err := From(s.Credentials, "")
	var tlsErr, endpointErr error
	c.TLS, tlsErr = s.TLS.Load("tls", log)
	if s.Endpoint != "" {
		_, endpointErr = httptransport.ParseURL(s.Endpoint)
	}
	return c, errors.Join(err, tlsErr, decode.Under("endpoint", endpointErr))
}

// From checks the credentials, and places each mistake at its key, which follows the prefix.
func From(keys awskeys.Credentials, prefix string) (awsauth.Config, error) {
	c := awsauth.Config{
		Region: keys.Region, Profile: keys.Profile,
		RoleARN: keys.RoleARN, ExternalID: keys.ExternalID, STSEndpoint: keys.STSEndpoint,
	}
	var errs []error
	report := func(key string, err error) { errs = append(errs, decode.Under(prefix+key, err)) }
	switch {
	case keys.AccessKeyID == "" && keys.SecretAccessKey != "":
		report("secret_access_key", errors.New("needs access_key_id"))
	case keys.AccessKeyID == "" && keys.SessionToken != "":
		report("session_token", errors.New("needs access_key_id"))
	case keys.AccessKeyID == "":
	case keys.SecretAccessKey == "":
		report("access_key_id", errors.New("needs secret_access_key"))
	case keys.Profile != "":
		report("profile", errors.New("takes the place of access_key_id, so give only one of them"))
	default:
		c.Credentials = credentials.NewStaticCredentialsProvider(strings.TrimSpace(keys.AccessKeyID),
			strings.TrimSpace(keys.SecretAccessKey), strings.TrimSpace(keys.SessionToken))
	}

	report("region", awsauth.Config{Region: c.Region}.Validate())
	roleErr := awsauth.Config{RoleARN: c.RoleARN}.Validate()
	report("role_arn", roleErr)
	if roleErr == nil {
		report("external_id", awsauth.Config{RoleARN: c.RoleARN, ExternalID: c.ExternalID}.Validate())
		report("sts_endpoint", awsauth.Config{RoleARN: c.RoleARN, STSEndpoint: c.STSEndpoint}.Validate())
	}
	return c, errors.Join(errs...)
}
