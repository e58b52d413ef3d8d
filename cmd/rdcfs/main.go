// Command rdcfs mounts and maintains a transparently compressed filesystem.
package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

func main() {
	os.Exit(run(os.Args))
}

func run(args []string) int {
	followPOSIXZone()
	ctx := untilSignal()
	admin.ActAsOwners()
	root := newHelperCommand(args[0])
	if root == nil {
		root = newRootCommand()
	}
	root.SetArgs(args[1:])
	cmd, err := root.ExecuteContextC(ctx)
	return passSignalOn(ctx, cmd, report(cmd, err))
}

func newRootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := asRoot(group(&cobra.Command{
		Use:   "rdcfs",
		Short: "A transparently compressed filesystem",
		Long: `rdcfs keeps files compressed and deduplicated in a directory, the store, and
mounts them as an ordinary filesystem, with snapshots.

A VOLUME is a mountpoint or a store, mounted or not. Commands that only read also
take a remote, which is a copy that 'rdcfs push' has made.

Exit status: 0 done, 1 failed, 2 wrong usage, 3 damage found and still there.
When it is interrupted, it cleans up and then dies of the signal.`,
		Example: `  rdcfs mount store mnt
  cp -a ~/Documents mnt/
  rdcfs stat mnt
  rdcfs umount mnt`,
		Version: programVersion(),
	},
		newInitCommand(), newMountCommand(), newUmountCommand(), newSyncCommand(),
		newStatCommand(), newCodecCommand(), newAnalyzeCommand(),
		newSnapshotCommand(), newImportCommand(), newExportCommand(), newLsCommand(), newCatCommand(),
		newConfigCommand(), newKeyCommand(), newFsckCommand(), newGCCommand(),
		newPushCommand(), newCloneCommand(), newFetchCommand(),
		newCompressCommand(), newDecompressCommand(),
		newVersionCommand(), newManCommand(),
	))
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "help":
			cmd.Example, cmd.Args = "  rdcfs help snapshot prune", knownTopic
		case "completion":
			group(cmd).Example = "  source <(rdcfs completion bash)"
			for _, shell := range cmd.Commands() {
				shell.Example, shell.Args = "  rdcfs completion "+shell.Name(), operands(0, 0)
			}
		}
	}
	return withVolumeContext(root)
}

// asRoot leaves errors to report.
func asRoot(cmd *cobra.Command) *cobra.Command {
	cmd.SilenceUsage, cmd.SilenceErrors = true, true
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return usageError{err} })
	return cmd
}

// group makes cmd a command that only leads to others.
func group(cmd *cobra.Command, subcommands ...*cobra.Command) *cobra.Command {
	cmd.AddCommand(subcommands...)
	cmd.Args, cmd.SuggestionsMinimumDistance = cobra.ArbitraryArgs, 2
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			cmd.PrintErrln(cmd.UsageString())
			return usagef("a command is missing")
		}
		return unknownCommand(cmd, args[0])
	}
	return cmd
}

func unknownCommand(parent *cobra.Command, name string) error {
	if similar := parent.SuggestionsFor(name); len(similar) > 0 {
		return usagef("unknown command %q; did you mean %q?", name, similar[0])
	}
	return usagef("unknown command %q", name)
}

// knownTopic accepts the operands of help if they name a command.
func knownTopic(help *cobra.Command, args []string) error {
	cmd, rest, err := help.Root().Find(args)
	if err == nil && len(rest) > 0 && cmd.HasSubCommands() {
		return unknownCommand(cmd, rest[0])
	}
	return err
}
