package file

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/triggerd/triggerd/internal/fifo"
	"github.com/triggerd/triggerd/persist"
)

// Both bounds are several times what a dispatcher can have delivered beyond its saved cursor.
const (
	rememberedIDs   = 100_000
	rememberedBytes = 128 << 20
)

// lineStart begins every line, and the ID follows it.
const lineStart = `{"id":"`

// repair has the file end with a whole line, and returns its size. It cuts off an event that was torn, and the zeros
// that a power cut can leave. Any other last line is kept, and given its newline.
func repair(file *os.File) (int64, error) {
	info, err := file.Stat()
	if err != nil || info.Size() == 0 {
		return 0, err
	}
	size := info.Size()
	head := make([]byte, min(size, 8))
	if _, err := file.ReadAt(head, 0); err == nil && isWide(head) {
		return 0, fmt.Errorf("%s is in UTF-16 or UTF-32; save it as UTF-8, or move it away", file.Name())
	}
	start, err := lastLineStart(file, size)
	if err != nil || start == size {
		return size, err
	}
	last := make([]byte, size-start)
	if _, err := file.ReadAt(last, start); err != nil {
		return 0, err
	}
	text, _, _ := bytes.Cut(last, []byte{0})
	ours := bytes.HasPrefix(text, []byte(lineStart)) || bytes.HasPrefix([]byte(lineStart), text)
	// A carriage return is never written here, so the file has been saved with those for line endings.
	if ours && !json.Valid(last) && !bytes.ContainsRune(last, '\r') {
		return start, file.Truncate(start)
	}
	_, err = file.WriteString("\n")
	return size + 1, err
}

// isWide looks for a byte-order mark, or for zeros between characters.
func isWide(head []byte) bool {
	return bytes.HasPrefix(head, []byte("\xff\xfe")) || bytes.HasPrefix(head, []byte("\xfe\xff")) ||
		bytes.Contains(bytes.TrimRight(head, "\x00"), []byte{0})
}

func lastLineStart(file *os.File, end int64) (int64, error) {
	chunk := make([]byte, 64<<10)
	for end > 0 {
		start := max(0, end-int64(len(chunk)))
		if _, err := file.ReadAt(chunk[:end-start], start); err != nil {
			return 0, err
		}
		if i := bytes.LastIndexByte(chunk[:end-start], '\n'); i >= 0 {
			return start + int64(i) + 1, nil
		}
		end = start
	}
	return 0, nil
}

// recent is the IDs of the last lines.
type recent struct {
	set   map[persist.ID]struct{}
	order fifo.Queue[persist.ID]
}

func (r *recent) empty() bool { return len(r.set) == 0 }

func (r *recent) has(id persist.ID) bool {
	_, found := r.set[id]
	return found
}

func (r *recent) add(id persist.ID) {
	if r.has(id) {
		return
	}
	if r.set == nil {
		r.set = map[persist.ID]struct{}{}
	}
	r.set[id] = struct{}{}
	r.order.Push(id)
	if r.order.Len() > rememberedIDs {
		delete(r.set, r.order.Front())
		r.order.Pop()
	}
}

// readRotated adds the IDs of a file that was rotated while the sink was not running. It can only spare duplicates, so
// a failure is no reason to stop.
func (r *recent) readRotated(path string) {
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return
	}
	if file, err := os.Open(path); err == nil {
		_, _ = r.read(file, info.Size()), file.Close()
	}
}

// read adds the IDs of the file's last lines. It passes over any line that is not a whole event.
func (r *recent) read(file *os.File, size int64) error {
	start := max(0, size-rememberedBytes)
	lines := bufio.NewScanner(io.NewSectionReader(file, start, size-start))
	lines.Buffer(make([]byte, 64<<10), rememberedBytes+1)
	// The first line may be the end of one, and so begin with what is only an event's data.
	for whole := start == 0; lines.Scan(); whole = true {
		line := bytes.TrimPrefix(lines.Bytes(), []byte("\uFEFF"))
		rest, ours := bytes.CutPrefix(line, []byte(lineStart))
		text, _, _ := bytes.Cut(rest, []byte(`"`))
		var id persist.ID
		if whole && ours && id.UnmarshalText(text) == nil && json.Valid(line) {
			r.add(id)
		}
	}
	if err := lines.Err(); !errors.Is(err, bufio.ErrTooLong) {
		return err
	}
	return nil
}
