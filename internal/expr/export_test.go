package expr

// WithSteps leaves the input's one evaluation about that many steps, so that running out is quick.
func (in Input) WithSteps(steps int64) Input {
	in.tally = new(baseSteps - steps)
	return in
}

// Declarations returns the names of the operators, functions and macros that the language accepts.
func Declarations() []string {
	var names []string
	for name, function := range theLanguage().functions {
		if !function.IsDeclarationDisabled() {
			names = append(names, name)
		}
	}
	for _, macro := range theLanguage().env.Macros() {
		names = append(names, macro.Function())
	}
	return names
}
