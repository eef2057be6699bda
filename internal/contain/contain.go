// Package contain turns panics in users' code into errors.
package contain

import (
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
)

// PanicError is a recovered panic.
type PanicError struct {
	Value any
	Stack string
}

func (e *PanicError) Error() string { return fmt.Sprintf("panic: %v", e.Value) }

// Recover stores a panic in *err. It must be deferred directly.
func Recover(err *error) {
	if value := recover(); value != nil {
		*err = &PanicError{Value: value, Stack: string(debug.Stack())}
	}
}

// Call runs f and returns its error or its panic.
func Call(f func() error) (err error) {
	defer Recover(&err)
	return f()
}

// Attr returns the log attribute "error", and beside it "stack" if err holds a panic.
func Attr(err error) slog.Attr {
	if panicked, ok := errors.AsType[*PanicError](err); ok {
		return slog.Group("", "error", err, "stack", panicked.Stack)
	}
	return slog.Any("error", err)
}
