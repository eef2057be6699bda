//go:build unix

package file_test

import (
	"path/filepath"
	"syscall"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/sink/file"
)

func TestADeviceOrAPipeIsAMistake(t *testing.T) {
	pipe := filepath.Join(t.TempDir(), "pipe")
	sinktest.Must(t, syscall.Mkfifo(pipe, 0o600))
	for _, path := range []string{pipe, "/dev/null"} {
		_, err := file.New(file.Config{Path: path})
		sinktest.WantMistake(t, err, "cannot be synced", "run --print")
	}
}
