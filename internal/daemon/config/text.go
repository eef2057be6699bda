package config

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const maxFileBytes = 16 << 20

// A fileKind is what a file holds, in the words of its mistakes.
type fileKind struct{ name, keys string }

var (
	configurationFile = fileKind{"configuration", "streams and triggers"}
	testFile          = fileKind{"test file", "cases"}
	triggerFile       = fileKind{"trigger", "stream and when"}
	bodiesFile        = fileKind{name: "file of bodies"}
)

// readText returns the file as UTF-8 with line feeds, however it was saved.
func (l *loader) readText() (string, bool) {
	data, err := readLimited(l.path)
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		err = failure.Err
	}
	if err != nil {
		remedy := ""
		if l.reading == configurationFile && errors.Is(err, fs.ErrNotExist) {
			remedy = "; name another with -c, or start one with `triggerd init`"
		}
		l.report(place{}, "", "cannot read the %s: %v%s", l.reading.name, err, remedy)
		return "", false
	}
	return l.decodeText(data)
}

func (l *loader) decodeText(data []byte) (string, bool) {
	if wide := wideEncoding(data); wide != nil {
		var err error
		if data, err = wide.NewDecoder().Bytes(data); err != nil {
			l.report(place{}, "", "cannot read the %s: %v", l.reading.name, err)
			return "", false
		}
	}

	var text strings.Builder
	text.Grow(len(data))
	number := 0
	for line := range strings.Lines(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(data))) {
		number++
		line = strings.TrimLeft(line, "\uFEFF") // files joined end to end have a mark each
		if fault := lineFault(line); fault != "" && (l.reading != bodiesFile || !utf8.ValidString(line)) {
			l.report(place{line: number}, "", "%s", fault)
			return "", false
		}
		if strings.Trim(line, " \t\n") == "" {
			line = "\n" // YAML refuses a tab even on a blank line
		}
		text.WriteString(line)
	}
	return text.String(), true
}

func readLimited(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(io.LimitReader(file, maxFileBytes+1))
	if len(data) > maxFileBytes {
		data, err = nil, errors.New("it is larger than the limit of 16 MiB")
	}
	return data, errors.Join(err, file.Close())
}

// wideEncoding recognises UTF-16 and UTF-32 by a byte-order mark, or by the zeros around a first ASCII character.
func wideEncoding(data []byte) encoding.Encoding {
	has := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	switch {
	case len(data) < 4:
		return nil
	case data[2] == 0 && data[3] == 0 && data[0] != 0:
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case has("\x00\x00"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case has("\xff\xfe"), data[1] == 0:
		return utf.UTF16(utf.LittleEndian, utf.IgnoreBOM)
	case has("\xfe\xff"), data[0] == 0:
		return utf.UTF16(utf.BigEndian, utf.IgnoreBOM)
	}
	return nil
}

func lineFault(line string) string {
	switch {
	case !utf8.ValidString(line):
		return "this line is not UTF-8, and may be in a legacy code page such as Windows-1252; save the file as UTF-8"
	case strings.ContainsFunc(line, func(r rune) bool { return unicode.IsControl(r) && r != '\t' && r != '\n' }):
		return "this line has a control character; remove it, or write it as an escape within double quotes"
	case strings.HasPrefix(strings.TrimLeft(line, " "), "\u00a0"):
		return "this line is indented with a non-breaking space; use ordinary spaces"
	}
	return ""
}
