package decode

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

func (p *parser) readText() (string, bool) {
	data, err := p.decoder.ReadFile(p.path)
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		err = failure.Err
	}
	if err != nil {
		remedy := ""
		if errors.Is(err, fs.ErrNotExist) {
			remedy = p.kind.IfMissing
		}
		p.report(0, "cannot read the %s: %v%s", p.kind.Name, err, remedy)
		return "", false
	}
	return p.decodeText(data)
}

func (p *parser) decodeText(data []byte) (string, bool) {
	data, err := ToUTF8(data)
	if err != nil {
		p.report(0, "cannot read the %s: %v", p.kind.Name, err)
		return "", false
	}

	var text strings.Builder
	text.Grow(len(data))
	number := 0
	for line := range strings.Lines(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(data))) {
		number++
		line = strings.TrimLeft(line, "\uFEFF") // files joined end to end have a mark each
		if fault := lineFault(line); fault != "" && (!p.kind.AnyCharacters || !utf8.ValidString(line)) {
			p.report(number, "%s", fault)
			return "", false
		}
		if strings.Trim(line, " \t\n") == "" {
			line = "\n" // YAML refuses a tab even on a blank line
		}
		text.WriteString(line)
	}
	return text.String(), true
}

// ReadLimited reads a whole file, and refuses one of more than 16 MiB.
func ReadLimited(path string) ([]byte, error) {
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

// ToUTF8 converts text in UTF-16 or UTF-32, and drops a byte-order mark. It leaves other bytes as they are.
func ToUTF8(data []byte) (_ []byte, err error) {
	if wide := wideEncoding(data); wide != nil {
		data, err = wide.NewDecoder().Bytes(data)
	}
	return bytes.TrimPrefix(data, []byte("\uFEFF")), err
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
