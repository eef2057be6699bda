// Package file appends events to a JSON Lines file, and syncs it before a delivery counts.
//
// The sink remembers the last 100,000 IDs that it wrote, and reads them back from the file when it opens it, so an
// event that comes again after a crash is not written twice. It refuses no event. Only one sink may write a file.
package file

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/internal/sinkkit"
)

// Config describes a file.
type Config struct {
	// Path is required. The file and its folders are created if they are missing, also after a rotation.
	Path string

	_ [0]func() // not comparable, so that fields of any type can be added
}

// A Sink appends to one file. Its deliveries take turns.
type Sink struct {
	path string

	mu      chans.Mutex // guards the rest
	file    *os.File
	written recent
}

// New returns a sink, and opens no file.
func New(c Config) (*Sink, error) {
	var mistakes sinkkit.Mistakes
	mistakes.Check(c.Path != "" && !os.IsPathSeparator(c.Path[len(c.Path)-1]), "path", "want the path of a file")
	path, err := filepath.Abs(c.Path)
	mistakes.Add("path", err)
	if info, err := os.Stat(path); err == nil {
		mistakes.Check(info.Mode().IsRegular() || info.IsDir(), "path", "is a device, pipe or socket, which cannot be "+
			"synced or read back for repeats; to print events, use `triggerd run --print` or `triggerd events -f`")
	}
	if mistakes.Err() != nil {
		return nil, mistakes.Err()
	}
	return &Sink{path: path, mu: chans.NewMutex()}, nil
}

// Tuning suggests batches of 1,000, each of which costs one sync.
func (*Sink) Tuning() sink.Tuning { return sink.Tuning{BatchSize: 1000, Concurrency: 1} }

// Deliver appends a line for each event that the file does not have. It cannot interrupt a disk that hangs.
func (s *Sink) Deliver(ctx context.Context, batch *sink.Batch) error {
	if err := s.mu.Lock(ctx); err != nil {
		return err
	}
	defer s.mu.Unlock()
	size, err := s.follow()
	if err == nil {
		err = s.append(batch.Events, size)
	}
	if err != nil {
		return sink.Unavailable(errors.Join(err, s.close()))
	}
	return nil
}

// follow has s.file be the file that is now at the path, and returns its size.
func (s *Sink) follow() (int64, error) {
	named, err := os.Stat(s.path)
	if err == nil && !named.Mode().IsRegular() {
		return 0, fmt.Errorf("%s is not a regular file", s.path)
	}
	if err == nil && s.file != nil {
		if held, err := s.file.Stat(); err == nil && os.SameFile(held, named) {
			return held.Size(), nil
		}
	}
	if err := errors.Join(s.close(), makeFolder(filepath.Dir(s.path))); err != nil {
		return 0, err
	}
	if s.file, err = os.OpenFile(s.path, os.O_RDWR|os.O_APPEND|os.O_CREATE, 0o640); err != nil {
		return 0, err
	}
	size, err := repair(s.file)
	if err != nil {
		return 0, err
	}
	// What a killed process wrote may not be on disk yet, and is about to count as delivered.
	if err := errors.Join(s.file.Sync(), syncFolder(filepath.Dir(s.path))); err != nil {
		return 0, err
	}
	if s.written.empty() {
		s.written.readRotated(s.path + ".1")
	}
	return size, s.written.read(s.file, size)
}

func (s *Sink) append(events []persist.Event, size int64) error {
	var lines []byte
	for i := range events {
		if !s.written.has(events[i].ID) {
			lines = append(events[i].AppendJSON(lines), '\n')
		}
	}
	if len(lines) == 0 {
		return nil
	}
	_, err := s.file.Write(lines)
	if err == nil {
		err = s.file.Sync()
	}
	if err != nil {
		// After a failed sync the lines can be read back and yet never reach the disk, so they have to go.
		if now, statErr := s.file.Stat(); statErr != nil || now.Size() > size {
			err = errors.Join(err, s.file.Truncate(size))
		}
		return err
	}
	for i := range events {
		s.written.add(events[i].ID)
	}
	return nil
}

// Close closes the file.
func (s *Sink) Close(ctx context.Context) error {
	if err := s.mu.Lock(ctx); err != nil {
		return err
	}
	defer s.mu.Unlock()
	return s.close()
}

func (s *Sink) close() error {
	if s.file == nil {
		return nil
	}
	file := s.file
	s.file = nil
	return file.Close()
}

// makeFolder is os.MkdirAll made durable.
func makeFolder(path string) error {
	parent := filepath.Dir(path)
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) || parent == path {
		return err
	}
	if err := makeFolder(parent); err != nil {
		return err
	}
	if err := os.MkdirAll(path, 0o750); err != nil {
		return err
	}
	return syncFolder(parent)
}

func syncFolder(path string) error {
	if runtime.GOOS == "windows" { // which has no such call
		return nil
	}
	folder, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}
