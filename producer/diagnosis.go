package producer

// A Diagnoser is a source that can tell an operator what is amiss while it goes on working. A fault that stops it
// from reading belongs in the error of [BacklogReporter.Backlog] instead.
type Diagnoser interface {
	// Diagnose returns what is true now. It must not block. It may overlap any other method, and may follow Close.
	Diagnose() Diagnosis
}

// A Diagnosis is sentences for an operator. Each names its cause and, where there is one, the fix.
type Diagnosis struct {
	// Problems need attention: something is being lost or held up.
	Problems []string
	// Warnings are probably mistakes.
	Warnings []string
	// Incidents repeats those of the Warnings that tell of something past, which the source would not find again after a
	// restart, such as messages that were deleted unread. The daemon stores them for a day.
	Incidents []string
}
