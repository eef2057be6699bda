package file_test

import (
	"strings"
	"syscall"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/sinktest"
)

// The limit is the whole process's, so this must not run in parallel.
func TestAWriteThatRunsOutOfRoomIsUndone(t *testing.T) {
	events, before := sinktest.Events(3), strings.Repeat("\n", 1<<20)
	path := holding(t, before)
	s := open(t, path)

	var usual syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &usual))
	must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 1<<20 + 250, Max: usual.Max}))
	err := deliver(t, s, events...)
	must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &usual))

	sinktest.Want(t, err, "unavailable", "file too large")
	wantContent(t, path, before)
	must(t, deliver(t, s, events...))
	wantContent(t, path, before+linesOf(events...))
}
