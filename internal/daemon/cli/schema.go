package cli

import (
	"github.com/spf13/cobra"

	"github.com/triggerd/triggerd/internal/daemon/config"
)

func (a *app) schemaCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "schema",
		Short:   "Print the JSON Schema of the configuration, for editors",
		Example: "  triggerd schema > " + schemaFile,
		Args:    cobra.NoArgs,
		RunE: atRunTime(func(*cobra.Command) error {
			_, err := a.console.stdout.Write(config.Schema(a.loading))
			return err
		}),
	}
}
