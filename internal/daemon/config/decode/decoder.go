// Package decode reads YAML and JSON files into tagged structs, and reports every mistake with its file and line. It
// knows nothing of what the keys mean.
//
// Decoding goes from bytes to text (text.go), to a tree (yaml.go, json.go), through the environment's overrides
// (environ.go), and into structs (section.go). Each step records its mistakes and carries on, so that one run reports
// them all.
//
// A key is declared once, as a struct field with these tags:
//
//	key      the name, then any of these after commas:
//	         required  it must be given and not be empty
//	         nonempty  it may be left out, but not left blank
//	         path      it names a file, from the folder of the file that has the key
//	         secret    its value appears in no message
//	         commas    a list that may be given as one string with commas
//	         toggle    a section that may be given as true or false
//	default  the value when none is given, as it would be written
//	oneof    the values allowed, with spaces between
//	min, max the smallest and largest number allowed; without them an int is from 1 to 2^31-1
//	doc      what it means, in one line
//
// A field may be a single value (scalar.go), a [Named] or a struct, or a pointer to, a slice of or a map from strings
// to any of those. The same declarations give the list of keys (keys.go) and the JSON Schema (schema.go). Decoding
// assumes that they are sound, so a struct from outside the project must first pass [CheckStruct].
package decode

import (
	"cmp"
	"path/filepath"
	"strings"
)

// A Decoder holds the mistakes and the secrets of one load, which may read several files. It is not safe for concurrent
// use, except that Redact is once the load is over.
type Decoder struct {
	path    string            // of the main file
	environ map[string]string // nil if variables are not expanded

	mistakes Mistakes
	warnings []string
	mistaken map[string]bool   // the keys whose values could not be read, and the sections above them
	hidden   map[string]string // values that no message may show, and what to show in their place
	// public is set while a value is read that is no secret.
	public bool
	usage  Usage

	sources     []Source
	reused      map[string][]byte // by path; nil unless Reuse has been called
	secretFiles map[string]string // by path
	bytesRead   int
}

// New returns a decoder that expands ${file:PATH}, and ${NAME} from environ, which is in the form of os.Environ. path
// names the main file.
func New(path string, environ []string) *Decoder {
	d := NewLiteral(path)
	d.environ = make(map[string]string, len(environ))
	for _, pair := range environ {
		name, value, _ := strings.Cut(pair, "=")
		d.environ[name] = value
	}
	return d
}

// NewLiteral returns a decoder that expands nothing, for text whose author must not read the environment or any file.
func NewLiteral(path string) *Decoder {
	return &Decoder{
		path: path, mistaken: map[string]bool{}, hidden: map[string]string{},
		secretFiles: map[string]string{},
	}
}

// Expands is false for a decoder from NewLiteral.
func (d *Decoder) Expands() bool { return d.environ != nil }

// Absolute resolves a path that was written at a place, from the folder of that place's file.
func (d *Decoder) Absolute(at Place, path string) string {
	if !filepath.IsAbs(path) {
		d.usage.RelativePaths = true
		path = filepath.Join(filepath.Dir(cmp.Or(at.File, d.path)), path)
	}
	if absolute, err := filepath.Abs(path); err == nil {
		return absolute
	}
	return path
}
