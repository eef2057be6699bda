package cli

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/testing/surface"
)

func TestCommandsAndFlagsKeepTheirRecord(t *testing.T) {
	var lines []string
	var visit func(*cobra.Command)
	visit = func(command *cobra.Command) {
		lines = append(lines, command.CommandPath())
		command.LocalFlags().VisitAll(func(f *pflag.Flag) {
			lines = append(lines, fmt.Sprintf("%s --%s %s = %q", command.CommandPath(), f.Name, f.Value.Type(), f.DefValue))
			if f.Shorthand != "" {
				lines = append(lines, fmt.Sprintf("%s -%s is --%s", command.CommandPath(), f.Shorthand, f.Name))
			}
		})
		for _, below := range command.Commands() {
			visit(below)
		}
	}
	visit((&app{console: newConsole(io.Discard, io.Discard)}).rootCommand())
	surface.Check(t, "commands.txt", lines)
}

// A section's line names its required keys, since one more of those would refuse files that are valid now.
func TestConfigurationKeysKeepTheirRecord(t *testing.T) {
	var lines []string
	keys := config.Keys(builtIn())
	required := map[string][]string{}
	for _, key := range keys {
		section, name := "(top)", key.Path
		if dot := strings.LastIndexByte(name, '.'); dot >= 0 {
			section, name = name[:dot], name[dot+1:]
		}
		names := required[section]
		if key.Required {
			names = append(names, name)
		}
		required[section] = names
		if lines = append(lines, key.Path); key.Default != "" {
			lines = append(lines, key.Path+" defaults to "+key.Default)
		}
		for _, choice := range key.OneOf {
			lines = append(lines, key.Path+" may be "+choice)
		}
	}
	for section, names := range required {
		lines = append(lines, fmt.Sprint(section, " requires ", slices.Sorted(slices.Values(names))))
	}
	surface.Check(t, "configuration.txt", lines)
}
