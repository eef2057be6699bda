package triggers

import "fmt"

// A Format says what the bodies of a stream hold. A body that is not in its stream's format reaches no trigger and
// becomes one dead letter. A tombstone is valid in every format.
type Format int

const (
	// JSON is one JSON value in UTF-8. It is the default.
	JSON Format = iota
	// Text is any valid UTF-8.
	Text
	// Bytes is anything.
	Bytes
)

var formatNames = [...]string{JSON: "json", Text: "text", Bytes: "bytes"}

// String returns "json", "text" or "bytes".
func (f Format) String() string {
	if !f.valid() {
		return fmt.Sprintf("Format(%d)", int(f))
	}
	return formatNames[f]
}

// UnmarshalText reads the name that String returns.
func (f *Format) UnmarshalText(text []byte) error {
	for format, name := range formatNames {
		if name == string(text) {
			*f = Format(format)
			return nil
		}
	}
	return fmt.Errorf("unknown format %q: want json, text or bytes", text)
}

func (f Format) valid() bool { return f >= 0 && int(f) < len(formatNames) }
