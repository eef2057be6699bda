package task

import "syscall"

// dieWithParent keeps a task from running on beside its own repeat, after this process has been killed.
func dieWithParent(attributes *syscall.SysProcAttr) { attributes.Pdeathsig = syscall.SIGKILL }
