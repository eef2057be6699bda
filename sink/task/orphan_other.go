//go:build unix && !linux

package task

import "syscall"

// dieWithParent has no equivalent here.
func dieWithParent(*syscall.SysProcAttr) {}
