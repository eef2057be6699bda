// Package oauth gets OAuth 2.0 access tokens, and keeps them fresh. It knows nothing of what they are used for.
//
// A [Source] gets one token: from an issuer by [ClientCredentials], from a [File], or from a cloud's own library in the
// packages beside this one. A [Cache] reuses and renews them.
package oauth

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"strings"
	"time"
)

// A Token is an access token.
type Token struct {
	// Value is the secret text, without "Bearer".
	Value string
	// Expiry is when it stops being valid. If it is zero, a [Cache] goes by the claim "exp" of a JSON Web Token.
	Expiry time.Time

	// reread has a cache ask the source again at each use.
	reread bool
}

// A Source gets a token. It must return when ctx ends, and its errors must hold no secret. It need keep nothing.
type Source func(ctx context.Context) (Token, error)

// validate reports a value that cannot go into a header or a SASL message, and does not quote it.
func (t Token) validate() error {
	switch {
	case t.Value == "":
		return errors.New("the token is empty")
	case strings.ContainsAny(t.Value, `{"`):
		return errors.New("the token has quotes or is a JSON document; want the access token alone")
	case strings.ContainsFunc(t.Value, func(r rune) bool { return r <= ' ' || r > '~' }):
		return errors.New("the token has a space, a line break or a character that is not ASCII; want the access token alone")
	}
	return nil
}

// expiry returns zero if it is not known.
func (t Token) expiry() time.Time {
	parts := strings.Split(t.Value, ".")
	if !t.Expiry.IsZero() || len(parts) != 3 {
		return t.Expiry
	}
	var claims struct{ Exp float64 }
	payload, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(parts[1], "="))
	if err != nil || json.Unmarshal(payload, &claims) != nil || claims.Exp <= 0 {
		return time.Time{}
	}
	const farthest = 1 << 36 // Seconds beyond this would overflow.
	return time.Unix(int64(min(claims.Exp, farthest)), 0)
}
