package oauth

import (
	"context"
	"fmt"
	"strings"

	"github.com/triggerd/triggerd/internal/textfile"
)

// jwtPrefix begins every JSON Web Token.
const jwtPrefix = "eyJ"

// File returns a source of the token in a file that another program keeps fresh, as Kubernetes does for a service
// account. A [Cache] reads it again at each use.
func File(path string) Source {
	return func(context.Context) (Token, error) {
		text, err := textfile.Read(path)
		if err != nil {
			return Token{}, fmt.Errorf("reading the token file: %w", err)
		}
		token := Token{Value: strings.TrimPrefix(strings.TrimSpace(string(text)), "Bearer "), reread: true}
		if err := token.validate(); err != nil {
			return Token{}, fmt.Errorf("%s: %w", path, err)
		}
		// An opaque token may begin in the same way, but has no dot.
		if strings.HasPrefix(token.Value, jwtPrefix) && strings.Count(token.Value, ".") == 1 {
			return Token{}, fmt.Errorf("%s: the token is cut short", path)
		}
		return token, nil
	}
}
