package decode

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"strings"

	"github.com/cespare/xxhash/v2"
)

const (
	filePrefix     = "${file:"
	maxSecretBytes = 1 << 20
)

// blankEnd matches the last line break, and blank lines after it. A space before it may be part of a password.
var blankEnd = regexp.MustCompile(`[\r\n]\s*$`)

// fileValue returns what a reference of the form ${file:PATH} stands for. The path may itself use variables.
func (d *Decoder) fileValue(n *Node, key, use string) (value string, ok bool) {
	if key == "" { // It is for a digest, which a new secret must not change.
		return use, true
	}
	written := strings.TrimSpace(use[len(filePrefix) : len(use)-1])
	switch {
	case d.public:
		d.ReportValue(n.Place, key, "${file:…} is for secrets, and this value is not kept secret")
		return "", false
	case written == "" || strings.Contains(written, filePrefix):
		d.ReportValue(n.Place, key, "want a path after ${file:, as in ${file:/run/secrets/password}")
		return "", false
	}
	path, ok := d.PublicText(&Node{Place: n.Place, Kind: Scalar, Text: written}, key)
	if !ok {
		return "", false
	}
	usage := d.usage
	path = d.Absolute(n.Place, path)
	d.usage = usage // where a secret lies is no part of the settings
	value, err := d.readSecret(path)
	if failure, isPathError := errors.AsType[*fs.PathError](err); isPathError {
		err = failure.Err
	}
	if err != nil {
		d.ReportValue(n.Place, key, "cannot read the secret in %s: %v", path, err)
		return "", false
	}
	d.Hide(value, use)
	d.Hide(strings.TrimSpace(value), use)
	d.usage.Secrets = xxhash.Sum64(fmt.Appendf(nil, "%d %s", d.usage.Secrets, value))
	return value, true
}

// readSecret reads each file once, so that all its users get the same value even if it changes meanwhile.
func (d *Decoder) readSecret(path string) (string, error) {
	if value, known := d.secretFiles[path]; known {
		return value, nil
	}
	switch info, err := os.Stat(path); {
	case err != nil:
		return "", err
	case info.IsDir():
		return "", errors.New("it is a folder")
	case !info.Mode().IsRegular():
		return "", errors.New("it is not a regular file, so it could not be read again")
	case info.Size() > maxSecretBytes:
		return "", errors.New("it is larger than the limit of 1 MiB")
	}
	content, err := ReadLimited(path)
	if err != nil {
		return "", err
	}
	text, err := ToUTF8(content)
	value := blankEnd.ReplaceAllString(string(text), "")
	switch {
	case err != nil:
		return "", err
	case strings.TrimSpace(value) == "": // as it is for a moment while it is rewritten
		return "", errors.New("it is empty")
	}
	d.secretFiles[path] = value
	d.sources = append(d.sources, Source{Path: path, Secret: true, digest: xxhash.Sum64(content)})
	return value, nil
}

// PublicText is [Decoder.ScalarText] for a value that anyone may see. It refuses ${file:…}, and does not hide what it
// takes from the environment.
func (d *Decoder) PublicText(n *Node, key string) (string, bool) {
	d.public = true
	defer func() { d.public = false }()
	return d.ScalarText(n, key)
}

// PublicBool is PublicText for true or false. It returns false after a mistake.
func (d *Decoder) PublicBool(n *Node, key string) bool {
	text, ok := d.PublicText(n, key)
	truth, err := parseBool(text)
	if ok && err != nil {
		d.ReportValue(n.Place, key, "%s %v", n.Shown(), err)
	}
	return truth
}

// Usage is what some values depend on, beside their text.
type Usage struct {
	// Secrets is a digest of what they took from ${file:…}, and is 0 if they took nothing.
	Secrets uint64
	// RelativePaths is set if they named a file from the folder of their own.
	RelativePaths bool
}

// TakeUsage returns that of the values which have been decoded since its last call.
func (d *Decoder) TakeUsage() Usage {
	usage := d.usage
	d.usage = Usage{}
	return usage
}
