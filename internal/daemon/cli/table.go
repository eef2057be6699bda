package cli

import (
	"bytes"
	"cmp"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"
)

// tables is text for people: lines, and tables with a blank line before each. Its zero value is empty.
type tables struct{ text bytes.Buffer }

func (t *tables) begin(headings ...string) {
	if t.text.Len() > 0 {
		t.text.WriteByte('\n')
	}
	t.row(headings...)
}

// row keeps each cell to one line of printable text, as it may quote a message or a server.
func (t *tables) row(cells ...string) {
	shown := make([]string, len(cells))
	for i, cell := range cells {
		shown[i] = cmp.Or(printable(cell), "-")
	}
	t.text.WriteString(strings.Join(shown, "\t") + "\n")
}

func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, text)
}

func (t *tables) print(to io.Writer) error {
	var aligned bytes.Buffer
	aligner := tabwriter.NewWriter(&aligned, 0, 0, 2, ' ', 0)
	_, _ = t.text.WriteTo(aligner) // a buffer cannot fail
	_ = aligner.Flush()
	_, err := aligned.WriteTo(to)
	return err
}

func count[N int | int64](n N) string { return strconv.FormatInt(int64(n), 10) }

func age(seconds float64) string {
	duration := time.Duration(seconds * float64(time.Second))
	if duration < 10*time.Second {
		return duration.Round(100 * time.Millisecond).String()
	}
	return duration.Round(time.Second).String()
}
