package producer

// A ReadinessReporter is a source that can be open, and have its broker answer, and still not be given messages. A
// member of a consumer group that waits to be admitted is one.
type ReadinessReporter interface {
	// Ready returns what the source is waiting for, or nil. An error makes the stream not ready, but unlike an error
	// from Backlog it does not make a drain give up. Ready must not block. It may overlap any other method, and may follow
	// Close.
	Ready() error
}
