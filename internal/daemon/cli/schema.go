package cli

import (
	"github.com/spf13/cobra"

	"github.com/triggerd/triggerd/internal/daemon/config"
)

func (a *app) schemaCommand() *cobra.Command {
	var included bool
	command := &cobra.Command{
		Use:     "schema",
		Short:   "Print the JSON Schema of the configuration, for editors",
		Example: "  triggerd schema > " + schemaFile,
		Args:    cobra.NoArgs,
		RunE: atRunTime(func(*cobra.Command) error {
			schema := config.Schema
			if included {
				schema = config.IncludedSchema
			}
			_, err := a.console.stdout.Write(schema(a.loading))
			return err
		}),
	}
	command.Flags().BoolVar(&included, "included", false, "describe an included file, which has fewer keys")
	return command
}
