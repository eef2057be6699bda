package retry

import "errors"

// Final marks an error that waiting will not cure, because somebody has to act. A daemon keeps trying all the same, but
// a run that is meant to end gives up at once.
func Final(err error) error { return finalError{err} }

// IsFinal reports whether err has been marked by [Final].
func IsFinal(err error) bool {
	_, final := errors.AsType[finalError](err)
	return final
}

type finalError struct{ error }

func (f finalError) Unwrap() error { return f.error }
