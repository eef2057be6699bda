package schemaregistry

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/sr"
	"golang.org/x/net/http/httpguts"

	"github.com/triggerd/triggerd/auth/oauth"
	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/codec/internal/bounds"
	"github.com/triggerd/triggerd/internal/conn/httptransport"
	"github.com/triggerd/triggerd/internal/redact"
)

var errMissing = errors.New("the registry has no such schema")

// A client fetches schemas. Its calls must not overlap.
type client struct {
	transport *httptransport.Transport
	servers   []server
	// preferred is the index of the server to try first. It moves on at a failure, so that a server which hangs until
	// the caller's deadline is not the first again.
	preferred int
	headers   http.Header
	tokens    *oauth.Cache // or nil
	token     string       // the last from tokens
	secrets   redact.Secrets
}

type server struct {
	host string
	api  *sr.Client
}

func newClient(config Config) (*client, error) {
	c := &client{transport: httptransport.New(config.TLS), headers: http.Header{}}
	var errs []error
	if len(config.URLs) == 0 {
		errs = append(errs, errors.New("a URL is required"))
	}
	for _, address := range config.URLs {
		errs = append(errs, c.addServer(address, config))
	}
	for name, value := range config.Headers {
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			errs = append(errs, fmt.Errorf("the header %q has a character that HTTP does not allow", name))
		}
		c.headers.Set(name, value)
		c.secrets = c.secrets.With(value)
	}
	return c, errors.Join(append(errs, c.signIn(config))...)
}

func (c *client) addServer(address string, config Config) error {
	u, err := httptransport.ParseURL(address)
	if err != nil {
		return fmt.Errorf("the URL: %w", err)
	}
	switch {
	case config.TLS != nil && u.Scheme != "https":
		return errors.New("TLS settings need an https:// URL")
	case u.User != nil && (config.Username+config.Token != "" || config.Tokens != nil):
		return errors.New("the URL has a user in it, so give no other way to sign in")
	}
	if password, ok := u.User.Password(); ok {
		c.secrets = c.secrets.With(basic(u.User.Username(), password))
	}
	c.secrets = append(c.secrets, redact.SecretsOf(u)...)
	api, err := sr.NewClient(sr.URLs(u.String()), sr.UserAgent("triggerd"), sr.HTTPClient(&http.Client{
		Transport: c, Timeout: cmp.Or(config.Timeout, 5*time.Second),
		// RoundTrip would send the credentials to wherever a redirect led.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}))
	c.servers = append(c.servers, server{u.Host, api})
	return err
}

func basic(username, password string) string {
	return base64.StdEncoding.EncodeToString([]byte(username + ":" + password))
}

func (c *client) signIn(config Config) error {
	token := strings.TrimSpace(config.Token)
	switch {
	case config.Password != "" && config.Username == "":
		return errors.New("a password needs a username")
	case config.Username != "" && token != "", config.Username+token != "" && config.Tokens != nil:
		return errors.New("give only one of a username, a token and OAuth")
	case !httpguts.ValidHeaderFieldValue(token):
		return errors.New("the token has a character that HTTP does not allow")
	case config.Username != "":
		encoded := basic(config.Username, config.Password)
		c.headers.Set("Authorization", "Basic "+encoded)
		c.secrets = c.secrets.With(config.Password, encoded)
	case token != "":
		c.headers.Set("Authorization", "Bearer "+token)
		c.secrets = c.secrets.With(token)
	case config.Tokens != nil:
		c.tokens = oauth.NewCache(config.Tokens, cmp.Or(config.Logger, slog.Default()))
	}
	return nil
}

// RoundTrip adds the headers, and bounds the answer, which package sr reads whole.
func (c *client) RoundTrip(request *http.Request) (*http.Response, error) {
	request = request.Clone(request.Context())
	maps.Copy(request.Header, c.headers)
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	response, err := c.transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode == http.StatusOK {
		response.Body = http.MaxBytesReader(nil, response.Body, 2*bounds.MaxSchemaBytes) // with room for escapes
	} else {
		response.Body = struct {
			io.Reader
			io.Closer
		}{io.LimitReader(response.Body, 64<<10), response.Body}
	}
	return response, nil
}

func (c *client) byID(ctx context.Context, id schemaID) (sr.Schema, error) {
	if !id.isPossible() {
		return sr.Schema{}, errMissing
	}
	return c.fetch(ctx, id.String(), func(api *sr.Client) (sr.Schema, error) {
		if id.guid == "" {
			return api.SchemaByID(ctx, int(id.number))
		}
		found, err := api.SchemaByGUID(ctx, id.guid)
		return found.Schema, err
	})
}

func (c *client) byReference(ctx context.Context, reference sr.SchemaReference) (sr.Schema, error) {
	if reference.Subject == "" || reference.Subject == "." || reference.Subject == ".." {
		return sr.Schema{}, errMissing
	}
	return c.fetch(ctx, fmt.Sprintf("%.100q", reference.Subject), func(api *sr.Client) (sr.Schema, error) {
		// Old messages outlive the deletion of their schemas' subjects.
		found, err := api.SchemaByVersion(sr.WithParams(ctx, sr.ShowDeleted), reference.Subject, reference.Version)
		return found.Schema, err
	})
}

// fetch tries each server until one gives the schema, or a reason that is the schema's own.
func (c *client) fetch(ctx context.Context, name string, get func(*sr.Client) (sr.Schema, error)) (sr.Schema, error) {
	if c.tokens != nil {
		var err error
		if c.token, err = c.tokens.Token(ctx); err != nil {
			return sr.Schema{}, fmt.Errorf("%w: no token for the schema registry: %w", codec.ErrUnavailable, err)
		}
	}
	var failures []string
	for range c.servers {
		server := c.servers[c.preferred]
		found, err := get(server.api)
		if err == nil && found.Schema == "" {
			err = errors.New("its answer holds no schema")
		}
		if err == nil {
			return found, nil
		}
		if fault := faultOfSchema(err); fault != nil {
			return sr.Schema{}, fault
		}
		failures = append(failures, server.host+": "+c.noteFailure(err))
		c.preferred = (c.preferred + 1) % len(c.servers)
		if ctx.Err() != nil {
			break
		}
	}
	return sr.Schema{}, fmt.Errorf("%w: cannot get schema %s from the registry at %s",
		codec.ErrUnavailable, name, strings.Join(failures, "; at "))
}

// faultOfSchema returns nil for an error that waiting, or a change of the configuration, may cure. That includes a 404
// without one of the registry's own codes, such as 40403, which comes from a wrong path or from a proxy.
func faultOfSchema(err error) error {
	if answer, ok := errors.AsType[*sr.ResponseError](err); ok {
		isMissing := answer.StatusCode == http.StatusNotFound || answer.StatusCode == http.StatusUnprocessableEntity
		if isMissing && answer.ErrorCode/100 == answer.StatusCode {
			return errMissing
		}
		return nil
	}
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return bounds.ErrSchemaTooLarge
	}
	if strings.Contains(err.Error(), "unknown schema type") { // The error has no type.
		return errors.New("it is not Avro, Protobuf or JSON Schema")
	}
	return nil
}

// noteFailure has a refused token replaced, and describes the failure with no secret.
func (c *client) noteFailure(err error) string {
	secrets := c.secrets.With(c.token)
	answer, ok := errors.AsType[*sr.ResponseError](err)
	if !ok {
		// The outer errors only add the URL.
		if failed, ok := errors.AsType[*url.Error](err); ok {
			err = failed.Err
		} else if inner := errors.Unwrap(err); inner != nil {
			err = fmt.Errorf("its answer cannot be read: %w", inner)
		}
		return secrets.Excerpt(err.Error())
	}
	advice := ""
	switch answer.StatusCode {
	case http.StatusUnauthorized, http.StatusForbidden:
		advice = " (check the credentials)"
		if c.tokens != nil {
			c.tokens.Refused(c.token)
		}
	case http.StatusNotFound:
		advice = " (not as a registry would; check the URL)"
	}
	return fmt.Sprintf("it answered %d%s: %s", answer.StatusCode, advice, secrets.Excerpt(answer.Error()))
}
