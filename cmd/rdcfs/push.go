package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

const remoteHelp = `A REMOTE is a directory, or s3://BUCKET/PREFIX with an optional
?endpoint=URL&region=NAME. Credentials, and what the address leaves out, come from
the usual AWS_* variables and the files in ~/.aws. An instance's role is asked
only with auth=instance.`

func newPushCommand() *cobra.Command {
	var asJSON jsonFlag
	var opts admin.PushOptions
	cmd := &cobra.Command{
		Use:   "push VOLUME [REMOTE]",
		Short: "Send a volume to its copy in S3 or in another directory",
		Long: `Send what REMOTE lacks, or the remote of the volume's settings, and return when it
holds all that was written before, with the snapshots. The volume stays in use. An
empty place becomes a remote. A push that is cut off leaves the remote as it was,
and the next goes on from there.

A remote has one writer. A clone or a copy of the store is another, and must take
over, after which the first is refused. A take-over names the snapshots that only
the remote has, and asks on a terminal before it loses them. It also makes a lost
remote anew: make sure first that the remote's disk is mounted.

` + remoteHelp,
		Example: `  rdcfs push mnt /media/usb/backup
  rdcfs push mnt 's3://backups/laptop?endpoint=https://s3.example.com'`,
		Args:              operands(1, 2),
		ValidArgsFunction: completeDirs,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 2 {
				if opts.Remote = args[1]; opts.Remote == "" {
					return usagef("REMOTE is empty")
				}
			}
			if opts.Force && !opts.TakeOver {
				return usagef("--force goes with --take-over")
			}
			pushed, err := push(cmd, args[0], opts)
			if err == nil {
				err = printResult(cmd, asJSON, pushed, func(w io.Writer, p admin.Pushed) {
					fmt.Fprintf(w, "pushed %s in %s\n", size(p.UploadedBytes), count(p.Requests, "request"))
				})
			}
			if err == nil && pushed.DamagedSegments > 0 {
				return fmt.Errorf("%w, and so is the remote's copy of %s: 'rdcfs fsck' names the files",
					errDamageRemains, count(int64(pushed.DamagedSegments), "segment"))
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&opts.TakeOver, "take-over", false, "become the remote's writer, and replace its state by this volume's")
	cmd.Flags().BoolVar(&opts.Force, "force", false, "let a take-over lose snapshots, held ones too, without asking")
	asJSON.register(cmd)
	return cmd
}

// push asks before a take-over loses snapshots, if someone is there to answer.
func push(cmd *cobra.Command, volume string, opts admin.PushOptions) (admin.Pushed, error) {
	try := func(w admin.Watcher) (admin.Pushed, error) { return admin.Push(cmd.Context(), volume, opts, w) }
	terminal := askingTerminal(cmd)
	opts.KeepSnapshots = terminal != nil
	pushed, err := watch(cmd, "pushing", try)
	loss, atStake := errors.AsType[*admin.SnapshotLossError](err)
	if atStake && !loss.Held() && terminal != nil {
		if yes, err := ask(cmd, terminal, escapeControls(loss.Error())+"; go on?"); err != nil {
			return pushed, err
		} else if !yes {
			return pushed, errors.New("nothing was changed")
		}
		opts.KeepSnapshots = false
		pushed, err = watch(cmd, "pushing", try)
		_, atStake = errors.AsType[*admin.SnapshotLossError](err)
	}
	if atStake {
		err = fmt.Errorf("%w; nothing was changed: clone the remote anew to keep them, or give --force", err)
	}
	return pushed, err
}
