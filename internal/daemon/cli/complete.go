package cli

import (
	"errors"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/triggerd/triggerd/internal/daemon/config"
)

// addCompletionCommand adds cobra's, which takes root's output as it is now. Left alone, it would answer an unknown
// shell with its help and success, and that would be saved as the script.
func addCompletionCommand(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	if command, _, err := root.Find([]string{"completion"}); err == nil {
		command.Short, command.Args = "Print the completion script for a shell", cobra.ArbitraryArgs
		command.RunE = func(*cobra.Command, []string) error {
			return errors.New("name a shell: bash, zsh, fish or powershell")
		}
	}
}

// addCompletions tells the shell what the arguments and flags of every command can be. Names come from the
// configuration file alone, so that a key press connects to nothing.
func (a *app) addCompletions(root *cobra.Command) {
	root.CompletionOptions.SetDefaultShellCompDirective(cobra.ShellCompDirectiveNoFileComp)
	documents := []string{"yaml", "yml", "json"}
	triggers, sinks := a.namesUnder("triggers"), a.namesUnder("sinks")
	holdable := func(command *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		if ofSinks, _ := command.Flags().GetBool("sink"); ofSinks {
			return sinks(command, args, typed)
		}
		return triggers(command, args, typed)
	}
	arguments := map[string]cobra.CompletionFunc{
		"init":        byPosition(cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs)),
		"test":        filesEndingIn(slices.Concat(documents, []string{"jsonl", "ndjson"})),
		"pause":       unrepeated(holdable),
		"resume":      unrepeated(holdable),
		"replay":      byPosition(triggers),
		"trigger get": byPosition(triggers),
		"trigger put": byPosition(cobra.NoFileCompletions, filesEndingIn(documents)),
		"sink forget": byPosition(sinks),
	}
	flags := map[string]cobra.CompletionFunc{
		"config": filesEndingIn(documents), "stream": a.namesUnder("streams"), "trigger": triggers, "sink": sinks,
		"to": commaSeparated(sinks), "from": cobra.FixedCompletions([]string{"start"}, cobra.ShellCompDirectiveNoFileComp),
	}
	var visit func(*cobra.Command)
	visit = func(command *cobra.Command) {
		if complete := arguments[strings.TrimPrefix(command.CommandPath(), root.Name()+" ")]; complete != nil {
			command.ValidArgsFunction = complete
		}
		for name, complete := range flags {
			if flag := command.LocalFlags().Lookup(name); flag != nil && flag.NoOptDefVal == "" {
				_ = command.RegisterFlagCompletionFunc(name, complete) // the flag exists, and is visited once
			}
		}
		for _, below := range command.Commands() {
			visit(below)
		}
	}
	visit(root)
}

func (a *app) namesUnder(section string) cobra.CompletionFunc {
	return func(_ *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
		other := func(name string) bool { return !strings.HasPrefix(name, typed) }
		return slices.DeleteFunc(config.Names(a.configPath, section), other), cobra.ShellCompDirectiveNoFileComp
	}
}

func filesEndingIn(extensions []string) cobra.CompletionFunc {
	return cobra.FixedCompletions(extensions, cobra.ShellCompDirectiveFilterFileExt)
}

// byPosition completes each argument in its own way, and offers nothing after the last.
func byPosition(each ...cobra.CompletionFunc) cobra.CompletionFunc {
	return func(command *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		if len(args) >= len(each) {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		return each[len(args)](command, args, typed)
	}
}

func unrepeated(complete cobra.CompletionFunc) cobra.CompletionFunc {
	return func(command *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		names, directive := complete(command, args, typed)
		return slices.DeleteFunc(names, func(name string) bool { return slices.Contains(args, name) }), directive
	}
}

func commaSeparated(complete cobra.CompletionFunc) cobra.CompletionFunc {
	return func(command *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
		last := strings.LastIndexByte(typed, ',') + 1
		names, directive := unrepeated(complete)(command, strings.Split(typed[:last], ","), typed[last:])
		for i, name := range names {
			names[i] = typed[:last] + name
		}
		return names, directive
	}
}
