package cli

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
)

const hostileText = "a\x1b[2J\a\r\u009b\u202e\u2066\u2028\x7fz"

func wantNoControls(t *testing.T, output string) {
	t.Helper()
	if strings.ContainsAny(output, "\x1b\a\r\u009b\u202e\u2066\u2028\x7f") || !strings.Contains(output, "u202e") {
		t.Errorf("the output is %q", output)
	}
}

func TestOutputAndLogEscapeWhatATerminalWouldObey(t *testing.T) {
	for _, format := range []string{"text", "json"} {
		var stdout, stderr bytes.Buffer
		c := newConsole(&stdout, &stderr)
		_, _ = io.WriteString(c.stdout, hostileText)
		c.logger(slog.LevelInfo, format).Info(hostileText, "text", hostileText, "error", errors.New(hostileText))
		wantNoControls(t, stdout.String())
		wantNoControls(t, stderr.String())
	}
	wantText(t, string(escapeControls([]byte("é\t👩‍💻 שלום\x9b\n"))), "é\t👩‍💻 שלום\\x9b\n")
}

func TestEscapedJSONKeepsItsValue(t *testing.T) {
	encoded, _ := json.Marshal(hostileText)
	var decoded string
	if err := json.Unmarshal(escapeControls(encoded), &decoded); err != nil || decoded != hostileText {
		t.Errorf("got %q, %v", decoded, err)
	}
}

func TestStalledLogHoldsUpNothingAndCountsWhatItDrops(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, writer := io.Pipe()
		c := newConsole(io.Discard, writer)
		log := c.queuedLogger(slog.LevelInfo, "json")
		const logged = 100
		for range logged {
			log.Info(strings.Repeat("x", logQueueBytes/50))
		}
		go func() {
			c.flush()
			_ = writer.Close()
		}()
		var read, dropped, size int
		for lines := bufio.NewReader(reader); ; {
			line, err := lines.ReadBytes('\n')
			if err != nil {
				break
			}
			var record struct{ Lines int }
			_ = json.Unmarshal(line, &record)
			dropped += record.Lines
			if record.Lines == 0 {
				read, size = read+1, size+len(line)
			}
		}
		if read == 0 || read+dropped != logged || size > logQueueBytes {
			t.Errorf("%d lines of %d bytes were read, and %d reported as dropped", read, size, dropped)
		}
	})
}
