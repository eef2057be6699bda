// Package totals keeps the counts of streams, triggers and sinks in the store, so that they cover every node and
// outlast restarts.
//
// A node gathers its changes in memory, and saves them about once a second. So counting costs a message nothing, and a
// node that is killed loses its last second of counts. A trigger's events are the exception. The totals record up to
// which cursor those are counted, and a node reads any that it did not store itself, so that figure is exact.
package totals

// A Kind is a type of subject. Its text is stored.
type Kind string

// The kinds.
const (
	Stream  Kind = "stream"
	Trigger Kind = "trigger"
	Sink    Kind = "sink"
)

// A Subject is what a count is of.
type Subject struct {
	Kind Kind
	Name string
}

// A Figure is one of a subject's counts.
type Figure int

// The figures. The comments say which subjects have each. Their numbers are stored, so a new one goes last.
const (
	Received     Figure = iota // stream
	Acknowledged               // stream
	Events                     // stream, trigger
	DeadLetters                // stream, sink
	LastFired                  // trigger: in microseconds since 1970
	Handled                    // trigger
	Rejected                   // trigger
	Crashes                    // trigger
	Keys                       // trigger
	Delivered                  // sink
	Skipped                    // sink
	Retries                    // sink
	GivenUp                    // sink: the events that it has given up since its last delivery
	EmptySplits                // stream
	figureCount
)

// Figures has a subject's counts, by [Figure].
type Figures [figureCount]int64
