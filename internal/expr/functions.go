package expr

import (
	"crypto/sha256"
	"encoding/binary"
	"net/url"
	"strings"
	"unicode/utf8"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
)

// ownFunctions declares those that cel-go's extensions lack.
func ownFunctions() []cel.EnvOption {
	unary := func(name string, from, to *types.Type, apply func(ref.Val) ref.Val) cel.EnvOption {
		return cel.Function(name, cel.Overload(name+"_"+from.String(), []*types.Type{from}, to, cel.UnaryBinding(apply)))
	}
	return []cel.EnvOption{
		unary("url.decode", types.StringType, types.StringType, decodeURL),
		unary("url.encode", types.StringType, types.StringType, encodeURL),
		unary("hash", types.DynType, types.IntType, stableHash),
		unary("timestamp", types.DoubleType, types.TimestampType, toTimestamp),
		unary("timestamp", types.UintType, types.TimestampType, toTimestamp),
	}
}

func decodeURL(v ref.Val) ref.Val {
	text, err := url.QueryUnescape(string(v.(types.String)))
	switch {
	case err != nil:
		return types.NewErr("url.decode: %v", err)
	case !utf8.ValidString(text):
		return types.NewErr("url.decode: the escapes do not spell UTF-8 text")
	}
	return types.String(text)
}

// encodeURL writes a space as %20, which unlike + means a space in a path as well as in a query.
func encodeURL(v ref.Val) ref.Val {
	return types.String(strings.ReplaceAll(url.QueryEscape(string(v.(types.String))), "+", "%20"))
}

// stableHash must never change its results, since they decide which messages a sample has.
func stableHash(v ref.Val) ref.Val {
	var data []byte
	switch v := v.(type) {
	case types.String:
		data = []byte(v)
	case types.Bytes:
		data = v
	default:
		n, ok := numberOf(v)
		if !ok || !n.finite() {
			return types.NewErr("hash needs a string, bytes or a finite number, and found %s", kindOf(v))
		}
		data = n.normal().append(nil)
	}
	sum := sha256.Sum256(data)
	return types.Int(binary.BigEndian.Uint64(sum[:]) >> 1)
}
