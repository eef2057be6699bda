package cli

import (
	"io"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/lmittmann/tint"
	"golang.org/x/term"
)

// A console is the two output streams, and on a terminal a line of progress that stays below whatever they print.
// It is safe for concurrent use.
type console struct {
	// stdout and stderr escape what a terminal would obey.
	stdout, stderr io.Writer
	// records is standard output for JSON Lines, which are escaped only on a terminal.
	records io.Writer
	// rawStderr is for text that has its own colours.
	rawStderr io.Writer
	terminal  *os.File  // standard error, if that is a terminal
	queue     *logQueue // nil unless standard error is queued

	mu       sync.Mutex
	progress string
}

func newConsole(stdout, stderr io.Writer) *console {
	c := &console{stdout: escaping{stdout}, records: stdout, rawStderr: stderr}
	if isTerminal(stderr) {
		c.terminal = stderr.(*os.File)
		c.rawStderr = aboveProgress{c, stderr}
		if isTerminal(stdout) {
			c.stdout = escaping{aboveProgress{c, stdout}}
		}
	}
	if file, ok := stdout.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		c.records = c.stdout
	}
	c.stderr = escaping{c.rawStderr}
	return c
}

// queuedLogger is logger for a daemon. From now on a write to standard error never blocks, and flush must be called.
func (c *console) queuedLogger(level slog.Level, format string) *slog.Logger {
	c.queue = newLogQueue(c.rawStderr)
	c.rawStderr, c.stderr = c.queue, escaping{c.queue}
	log := c.logger(level, format)
	c.queue.start(func(lines int64) { log.Error("the log's reader fell behind, so lines were dropped", "lines", lines) })
	return log
}

// flush waits a moment for what is queued.
func (c *console) flush() {
	if c.queue != nil {
		c.queue.close()
	}
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb"
}

func (c *console) logger(level slog.Level, format string) *slog.Logger {
	if format == "json" || format != "text" && c.terminal == nil {
		return slog.New(slog.NewJSONHandler(c.stderr, &slog.HandlerOptions{Level: level}))
	}
	options := &tint.Options{Level: level, TimeFormat: time.TimeOnly, ReplaceAttr: escapeAttr}
	options.NoColor = c.terminal == nil || os.Getenv("NO_COLOR") != ""
	return slog.New(tint.NewTextHandler(c.rawStderr, options))
}

// showProgress replaces the progress line; an empty one removes it. Standard error must be a terminal.
func (c *console) showProgress(line string) {
	if width, _, err := term.GetSize(int(c.terminal.Fd())); err == nil && width > 0 && len(line) >= width {
		line = line[:width-1] // a line that wraps could not be erased
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.progress = line
	c.paint(line)
}

func (c *console) paint(line string) {
	_, _ = io.WriteString(c.terminal, "\r\x1b[K"+line) // progress is not worth an error
}

type aboveProgress struct {
	console *console
	to      io.Writer
}

func (a aboveProgress) Write(p []byte) (int, error) {
	c := a.console
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.progress != "" {
		c.paint("")
		defer c.paint(c.progress)
	}
	return a.to.Write(p)
}
