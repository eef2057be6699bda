package expr

// WithSteps leaves the input's one evaluation about that many steps, so that running out is quick.
func (in Input) WithSteps(steps int64) Input {
	in.tally = new(baseSteps - steps)
	return in
}
