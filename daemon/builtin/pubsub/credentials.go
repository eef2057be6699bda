package pubsub

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"cloud.google.com/go/auth"
	"cloud.google.com/go/auth/credentials"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// rereadPeriod is the least time between two looks at a credentials file.
const rereadPeriod = time.Second

// A keyFile gives tokens from what a credentials file holds now. While that cannot be used, as in the middle of a
// renewal, it keeps the last that could.
type keyFile struct {
	path string

	mu       sync.Mutex
	lookedAt time.Time
	content  []byte
	current  *auth.Credentials // nil until content has been used
}

// googleCredentials returns credentials that follow a file. It connects to nothing.
func googleCredentials(path string) (*auth.Credentials, error) {
	content, err := readKey(path)
	if err != nil {
		return nil, err
	}
	f := &keyFile{path: path, content: content}
	property := func(get func(*auth.Credentials, context.Context) (string, error)) auth.CredentialsPropertyFunc {
		return func(ctx context.Context) (string, error) {
			current, err := f.credentials()
			if err != nil {
				return "", err
			}
			return get(current, ctx)
		}
	}
	return auth.NewCredentials(&auth.CredentialsOptions{
		TokenProvider: f, JSON: content,
		ProjectIDProvider:      property((*auth.Credentials).ProjectID),
		QuotaProjectIDProvider: property((*auth.Credentials).QuotaProjectID),
		UniverseDomainProvider: property((*auth.Credentials).UniverseDomain),
	}), nil
}

// Token implements [auth.TokenProvider].
func (f *keyFile) Token(ctx context.Context) (*auth.Token, error) {
	current, err := f.credentials()
	if err != nil {
		return nil, err
	}
	return current.Token(ctx)
}

func (f *keyFile) credentials() (_ *auth.Credentials, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.lookedAt) >= rereadPeriod {
		f.lookedAt = time.Now()
		f.renew()
	}
	if f.current == nil {
		f.current, err = parseKey(f.content)
	}
	return f.current, err
}

func (f *keyFile) renew() {
	content, err := readKey(f.path)
	if err != nil || bytes.Equal(content, f.content) {
		return
	}
	if renewed, err := parseKey(content); err == nil {
		f.content, f.current = content, renewed
	}
}

// parseKey uses the options that the Pub/Sub client would.
func parseKey(content []byte) (*auth.Credentials, error) {
	var key struct{ Type credentials.CredType }
	_ = json.Unmarshal(content, &key) // readKey has checked it.
	return credentials.NewCredentialsFromJSON(key.Type, content, &credentials.DetectOptions{
		Scopes: []string{
			"https://www.googleapis.com/auth/cloud-platform", "https://www.googleapis.com/auth/pubsub",
		},
		UseSelfSignedJWT: true,
	})
}

// readKey reads a credentials file. Its errors quote nothing of the content.
func readKey(path string) ([]byte, error) {
	if strings.Contains(path, `"type"`) {
		return nil, errors.New("want the path of a file, not its content")
	}
	content, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	// PowerShell saves UTF-16, and Notepad may add a byte-order mark.
	if content, _, err = transform.Bytes(unicode.BOMOverride(transform.Nop), content); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	var key struct{ Type credentials.CredType }
	if fault, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(content, &key)); ok {
		return nil, fmt.Errorf("%s is not valid JSON, at line %d", path, 1+bytes.Count(content[:fault.Offset], []byte("\n")))
	}
	switch key.Type {
	case credentials.ServiceAccount, credentials.AuthorizedUser, credentials.ExternalAccount,
		credentials.ImpersonatedServiceAccount:
		return content, nil
	default:
		return nil, fmt.Errorf("%s is not the JSON key of a service account, a user or an external account", path)
	}
}
