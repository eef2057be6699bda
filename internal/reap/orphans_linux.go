package reap

import (
	"context"
	"os"
	"os/signal"
	"syscall"
	"time"
	"unsafe"

	"github.com/triggerd/triggerd/internal/retry"
)

// Orphans collects the children that have ended and that nothing waits for, until ctx ends. It returns at once unless
// this process is PID 1.
func Orphans(ctx context.Context) {
	if os.Getpid() != 1 {
		return
	}
	ended := make(chan os.Signal, 1)
	signal.Notify(ended, syscall.SIGCHLD)
	defer signal.Stop(ended)
	for ctx.Err() == nil {
		if pid := firstZombie(); pid != 0 {
			collect(ctx, pid)
			continue
		}
		select {
		case <-ended:
		case <-ctx.Done():
		}
	}
}

// collect returns once a zombie is gone, whoever has taken its status.
func collect(ctx context.Context, pid int) {
	deadline := time.Now().Add(timeForOwner(pid))
	for isAwaited(pid) || time.Now().Before(deadline) {
		if retry.Sleep(ctx, time.Millisecond) != nil || firstZombie() != pid {
			return
		}
	}
	_, _ = syscall.Wait4(pid, nil, syscall.WNOHANG, nil) // It fails only if the zombie has just gone.
}

// timeForOwner is how long a zombie is left to other code that may have started it without [Run], such as an SDK's
// credential helper. Such a child is in this process's group, or else leads its own.
func timeForOwner(pid int) time.Duration {
	group, _ := syscall.Getpgid(pid) // It fails only if the zombie has just gone.
	switch group {
	case syscall.Getpgrp():
		return time.Second
	case pid:
		return 50 * time.Millisecond
	}
	return 0
}

func isAwaited(pid int) bool {
	starting.Lock()
	defer starting.Unlock()
	_, found := awaited.Load(pid)
	return found
}

// firstZombie returns the ID of a child that has ended, or 0, and leaves its status to be taken.
func firstZombie() int {
	var info struct { // siginfo_t
		_   [3]int32
		_   [0]uintptr // what follows is aligned as a pointer is
		pid int32
		_   [128]byte
	}
	const anyChild = 0
	// A failure means that there are no children, and leaves pid at 0.
	_, _, _ = syscall.Syscall6(syscall.SYS_WAITID, anyChild, 0, uintptr(unsafe.Pointer(&info)), //nolint:gosec // see above
		syscall.WEXITED|syscall.WNOHANG|syscall.WNOWAIT, 0, 0)
	return int(info.pid)
}
