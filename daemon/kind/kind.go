// Package kind adds sources, decoders, sinks and triggers of your own to the daemon. Pass the results to daemon.Main,
// or with the built-in kinds that you choose to bare.Main.
//
// A kind has a name, which is the key that selects it in the configuration, and a function that returns a pointer to a
// new struct of settings. The daemon fills in that struct from the keys under the name, and then calls its method.
//
// # Settings
//
// A field is a key if it has the tag key. Any other is left as the function set it, so it can hold a client or the
// like. The keys of an embedded struct count as the outer struct's own.
//
//	key       the name, then any of these after commas:
//	          required  it must be given, and not be empty
//	          nonempty  it may be left out, but not left blank
//	          path      it names a file, from the configuration's folder; not for triggers
//	          secret    its value is kept out of messages and the log; not for triggers
//	          commas    a slice that may be written as one string with commas
//	          toggle    a pointer to a struct that may be written as true or false
//	default   the value when none is given, as it would be written; for a slice, such as [1s, 5s]
//	oneof     the values allowed, with spaces between
//	min, max  the smallest and largest number allowed
//	doc       what the key means, for the schema
//
// A key's type may be:
//
//   - a string, a bool, or any type of integer or float. An int is a count, from 1 to 2^31-1 unless min or max says
//     otherwise, and the other types allow their whole range.
//   - time.Duration, which must be positive, or any type whose pointer is an encoding.TextUnmarshaler.
//   - producer.Policy or sink.Policy, written as the built-in keys reject_policy and on_error are.
//   - a struct with keys of its own.
//   - a pointer to any of those, which is nil unless the key is given.
//   - a slice of, or a map from strings to, any of these.
//
// Any other type, a tag that is wrong or does not suit its field, and a name that is already taken are refused when the
// program starts, before any command runs.
//
// # Mistakes
//
// The settings' method is called whenever the configuration is loaded, as by `check`, so it must connect to nothing and
// start nothing. A field whose key was mistaken may then be zero. The method may report several mistakes with
// errors.Join, and [At] places each at its key's line. A panic counts as a mistake.
package kind

import (
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
)

// A Kind is one kind of source, decoder, sink, trigger or store. The zero Kind is not valid.
type Kind kinds.Kind

// At marks err as a mistake in one key of the settings, such as "url" or "tls.ca_file". It returns nil if err is nil.
func At(key string, err error) error { return decode.Under(key, err) }

// adapt wraps each result of newSettings. It keeps a nil function nil, for the daemon to report.
func adapt[S, A any](newSettings func() S, wrap func(S) A) func() A {
	if newSettings == nil {
		return nil
	}
	return func() A { return wrap(newSettings()) }
}
