package triggers

import "fmt"

// An ExpressionError is one mistake in an expression of a built-in kind of trigger. The kinds' constructors return them
// joined with any other errors; [ExpressionErrors] lists them, for a form to show each at its place.
type ExpressionError struct {
	// Field names the expression as the daemon's configuration does: "when", "emit", "key", "start" or "end".
	Field string
	// Line and Column count from 1 within the expression, and Column counts characters. Both are zero for a mistake in
	// the expression as a whole.
	Line, Column int
	// Message says what is wrong, without the field or the position.
	Message string

	_ [0]func() // not comparable, so that fields of any type can be added
}

func (e *ExpressionError) Error() string {
	switch e.Line {
	case 0:
		return e.Field + ": " + e.Message
	case 1:
		return fmt.Sprintf("%s: column %d: %s", e.Field, e.Column, e.Message)
	}
	return fmt.Sprintf("%s: line %d, column %d: %s", e.Field, e.Line, e.Column, e.Message)
}

// ExpressionErrors returns every [ExpressionError] that err holds, in order. errors.As would find only the first.
func ExpressionErrors(err error) []*ExpressionError {
	switch err := err.(type) { //nolint:errorlint // This walks the tree itself.
	case *ExpressionError:
		return []*ExpressionError{err}
	case interface{ Unwrap() error }:
		return ExpressionErrors(err.Unwrap())
	case interface{ Unwrap() []error }:
		var all []*ExpressionError
		for _, part := range err.Unwrap() {
			all = append(all, ExpressionErrors(part)...)
		}
		return all
	}
	return nil
}
