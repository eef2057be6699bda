package cli

import (
	"errors"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// refuseRepeats makes it a mistake to give two values for a flag that takes one text. The last would otherwise win in
// silence, where the caller meant both.
func refuseRepeats(command *cobra.Command) {
	wrap := func(flag *pflag.Flag) {
		if _, wrapped := flag.Value.(*singleValue); !wrapped && flag.Value.Type() == "string" {
			flag.Value = &singleValue{Value: flag.Value}
		}
	}
	command.PersistentFlags().VisitAll(wrap)
	command.Flags().VisitAll(wrap)
	for _, below := range command.Commands() {
		refuseRepeats(below)
	}
}

type singleValue struct {
	pflag.Value
	given *string
}

func (v *singleValue) Set(text string) error {
	if v.given != nil && *v.given != text {
		return errors.New("the flag takes one value, and was already given " + *v.given)
	}
	v.given = &text
	return v.Value.Set(text)
}
