// Package awsauth finds credentials and a region for the adapters that use the AWS SDK. Importing it links that SDK.
package awsauth

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"regexp"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials/stscreds"
	"github.com/aws/aws-sdk-go-v2/service/sts"
	"github.com/aws/smithy-go/logging"

	"github.com/triggerd/triggerd/internal/conn/httptransport"
)

const (
	// sessionName is constant, because MSK ends a connection whose principal changes when it signs in again.
	sessionName = "triggerd"
	// credentialsTimeout bounds each request for credentials, which the SDK lets outlive the call that needed them.
	credentialsTimeout = 10 * time.Second
)

// Config says whom to act as. The zero value uses the SDK's default chain: the AWS_ variables, the shared files, a web
// identity, and the role of the container or the instance.
type Config struct {
	// Region replaces the one that the environment or the profile gives.
	Region string
	// Credentials, if set, take the place of the default chain.
	Credentials aws.CredentialsProvider
	// Profile names a profile of the shared files.
	Profile string

	// RoleARN, if set, is a role to assume with those credentials. ExternalID is what its trust policy may ask for.
	RoleARN, ExternalID string
	// STSEndpoint is the URL at which to assume the role, if not the region's own.
	STSEndpoint string

	// TLS, if set, secures the connections to the service and to STS. It takes the place of AWS_CA_BUNDLE.
	TLS *tls.Config
	// Logger receives the SDK's warnings, such as of a renewal that failed. The default is [slog.Default].
	Logger *slog.Logger

	_ [0]func() // not comparable, so that fields of any type can be added
}

var (
	regionName = regexp.MustCompile(`^[a-z0-9]+(-[a-z0-9]+)*$`)
	roleARN    = regexp.MustCompile(`^arn:[a-z-]+:iam::\d+:role/\S+$`)
)

// Validate reports every mistake in the configuration, joined by [errors.Join]. It reads no file.
func (c Config) Validate() error {
	var errs []error
	if c.Region != "" && !regionName.MatchString(c.Region) {
		errs = append(errs, fmt.Errorf("%q is not the name of a region, such as eu-west-1", c.Region))
	}
	if c.RoleARN != "" && !roleARN.MatchString(c.RoleARN) {
		errs = append(errs, fmt.Errorf("%q is not of the form arn:aws:iam::ACCOUNT:role/NAME", c.RoleARN))
	}
	if c.RoleARN == "" && (c.ExternalID != "" || c.STSEndpoint != "") {
		errs = append(errs, errors.New("an external ID or an STS endpoint needs a role to assume"))
	}
	if c.STSEndpoint != "" {
		if _, err := httptransport.ParseURL(c.STSEndpoint); err != nil {
			errs = append(errs, fmt.Errorf("the STS endpoint: %w", err))
		}
	}
	return errors.Join(errs...)
}

// Load returns the configuration for an SDK client. It reads the environment and the shared files. Credentials are
// fetched when they are first needed, and renewed before they expire. Pass the result to [Close] when it is done with.
func Load(ctx context.Context, c Config) (aws.Config, error) {
	if err := c.Validate(); err != nil {
		return aws.Config{}, err
	}
	loaded, err := config.LoadDefaultConfig(ctx,
		config.WithRegion(c.Region),
		config.WithSharedConfigProfile(c.Profile),
		config.WithCredentialsProvider(c.Credentials),
		config.WithLogger(logging.LoggerFunc(c.log)),
		config.WithHTTPClient(awshttp.NewBuildableClient().WithTimeout(credentialsTimeout)),
		config.WithAssumeRoleCredentialOptions(func(o *stscreds.AssumeRoleOptions) {
			o.RoleSessionName = cmp.Or(o.RoleSessionName, sessionName)
		}),
		config.WithWebIdentityRoleCredentialOptions(func(o *stscreds.WebIdentityRoleOptions) {
			o.RoleSessionName = cmp.Or(o.RoleSessionName, sessionName)
		}),
	)
	if err != nil {
		return aws.Config{}, fmt.Errorf("reading the AWS settings: %w", err)
	}
	if loaded.Region == "" {
		return aws.Config{}, errors.New("no AWS region is known; give one, or set AWS_REGION")
	}

	secure := c.TLS
	if built, ok := loaded.HTTPClient.(*awshttp.BuildableClient); ok && secure == nil {
		secure = built.GetTransport().TLSClientConfig // It has the authorities of AWS_CA_BUNDLE.
	}
	client := &http.Client{
		Transport:     httptransport.New(secure),
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	loaded.HTTPClient = client
	if c.RoleARN != "" {
		loaded.Credentials = aws.NewCredentialsCache(c.assumeRole(loaded, *client))
	}
	return loaded, nil
}

// log takes the place of the SDK's own logger, which writes plain text to standard error.
func (c Config) log(class logging.Classification, format string, args ...any) {
	level := slog.LevelDebug
	if class == logging.Warn {
		level = slog.LevelWarn
	}
	cmp.Or(c.Logger, slog.Default()).Log(context.Background(), level, "the AWS SDK reports",
		"text", fmt.Sprintf(format, args...))
}

func (c Config) assumeRole(base aws.Config, client http.Client) aws.CredentialsProvider {
	client.Timeout = credentialsTimeout
	service := sts.NewFromConfig(base, func(o *sts.Options) {
		o.HTTPClient = &client
		if c.STSEndpoint != "" {
			o.BaseEndpoint = &c.STSEndpoint
		}
	})
	return stscreds.NewAssumeRoleProvider(service, c.RoleARN, func(o *stscreds.AssumeRoleOptions) {
		o.RoleSessionName = sessionName
		if c.ExternalID != "" {
			o.ExternalID = &c.ExternalID
		}
	})
}

// Close ends the idle connections of a configuration from [Load], which stays usable.
func Close(loaded aws.Config) {
	if client, ok := loaded.HTTPClient.(*http.Client); ok {
		client.CloseIdleConnections()
	}
}
