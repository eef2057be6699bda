//go:build !linux

package pgtest

import "syscall"

const crashSignal = syscall.SIGQUIT

// An account is the user that runs the server, which here is always the current one.
type account struct{}

func serverAccount() (*account, error) { return &account{}, nil }

func (*account) adopt(_, _ string) error { return nil }

func (*account) attributes() *syscall.SysProcAttr { return nil }
