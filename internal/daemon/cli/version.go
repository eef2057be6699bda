package cli

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

const modulePath = "github.com/triggerd/triggerd"

// stampedVersion is set by the linker in the binaries of a release's archives.
var stampedVersion string

func (a *app) versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  cobra.NoArgs,
		RunE: atRunTime(func(*cobra.Command) error {
			_, err := fmt.Fprintln(a.console.stdout, versionLine())
			return err
		}),
	}
}

func versionLine() string {
	return fmt.Sprintf("triggerd %s %s %s/%s", version(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
}

// version is that of this module, whether it is the program or a dependency of a user's own daemon.
func version() string {
	if stampedVersion != "" {
		return stampedVersion
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, module := range append(info.Deps, &info.Main) {
			if module.Path == modulePath && module.Version != "" {
				return module.Version
			}
		}
	}
	return "(devel)"
}
