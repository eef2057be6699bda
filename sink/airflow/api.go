package airflow

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/redact"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/internal/httpconn"
)

// An api makes calls with a token, which it renews.
type api struct {
	client             *httpconn.Client
	base               *url.URL
	username, password string

	mu    chans.Mutex // guards token, and is held while signing in
	token string
}

type reply struct {
	httpconn.Reply
	token string // that the call was made with
}

func newAPI(base *url.URL, c Config) *api {
	if base.Path == "" {
		base.Path = "/"
	}
	return &api{
		client: httpconn.New(base, c.TLS, redact.Secrets{}.With(c.Password, c.Token)), base: base,
		username: c.Username, password: c.Password, token: c.Token, mu: chans.NewMutex(),
	}
}

// call renews the token once. Airflow answers 401 to one that has expired, and 403 to one that it did not sign.
func (a *api) call(ctx context.Context, method, path string, query url.Values, body map[string]any) (reply, error) {
	for stale := ""; ; {
		token, err := a.tokenOtherThan(ctx, stale)
		if err != nil {
			return reply{}, sink.Unavailable(err)
		}
		r, err := a.send(ctx, method, path, query, body, token)
		turnedDown := r.Status == http.StatusUnauthorized || r.Status == http.StatusForbidden
		if !turnedDown || stale != "" || a.username == "" {
			return r, err
		}
		stale = token
	}
}

// tokenOtherThan signs in unless another call already has.
func (a *api) tokenOtherThan(ctx context.Context, stale string) (string, error) {
	if err := a.mu.Lock(ctx); err != nil {
		return "", err
	}
	defer a.mu.Unlock()
	if a.token != stale && a.token != "" {
		return a.token, nil
	}
	a.token = ""
	credentials := map[string]any{"username": a.username, "password": a.password}
	r, err := a.send(ctx, http.MethodPost, "auth/token", nil, credentials, "")
	if err != nil {
		return "", err
	}
	var granted struct {
		Token string `json:"access_token"`
	}
	if r.Status/100 != 2 || json.Unmarshal(r.Body, &granted) != nil || granted.Token == "" {
		r.Body = nil // it may quote the password, or hold a token under another name
		return "", fmt.Errorf("no token for user %q: %w", a.username, a.failure(r))
	}
	a.token = granted.Token
	return a.token, nil
}

func (a *api) send(
	ctx context.Context, method, path string, query url.Values, body map[string]any, token string,
) (r reply, err error) {
	request := httpconn.Request{
		Method: method, URL: a.base.JoinPath(path),
		Header:     http.Header{"Accept": {"application/json"}, "User-Agent": {"triggerd"}},
		ReplyLimit: 16 << 20, // for a page of assets
	}
	request.URL.RawQuery = query.Encode()
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	if body != nil {
		request.Header.Set("Content-Type", "application/json")
		if request.Body, err = json.Marshal(body); err != nil {
			return r, err
		}
		request.ReplyLimit += 3 * int64(len(request.Body)) // a reply repeats what it was sent, perhaps escaped
	}
	r.token = token
	r.Reply, err = a.client.Do(ctx, request)
	return r, err
}

func (a *api) failure(r reply) error {
	err := a.client.Failure(r.Reply, r.token)
	if r.Status == http.StatusForbidden && r.token != "" {
		return fmt.Errorf("%w; a user needs the role User to start runs, and Op to post asset events", err)
	}
	return err
}
