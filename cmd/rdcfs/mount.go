package main

import (
	"errors"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/cmd/rdcfs/internal/daemonlog"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/admin"
)

func newMountCommand() *cobra.Command {
	var (
		config             mountConfig
		codecName, metrics string
		log                string
		options            []string
	)
	cmd := &cobra.Command{
		Use:   "mount STORE MOUNTPOINT",
		Short: "Mount a store",
		Long: `Mount the files in STORE on MOUNTPOINT, and leave a daemon to serve them. Both
directories are made if they are missing.

` + mountOptionsHelp,
		Example: `  rdcfs mount store mnt
  rdcfs mount --codec zstd -o allow_other /srv/backup.store /srv/backup`,
		Args:              operands(2, 2),
		ValidArgsFunction: completeDirs,
		RunE: func(cmd *cobra.Command, args []string) error {
			err := config.parse(options, false)
			for name, value := range map[string]string{"codec": codecName, "metrics": metrics, "log": log} {
				if err == nil && cmd.Flags().Changed(name) {
					err = config.set(name, value)
				}
			}
			if err != nil {
				return err
			}
			return config.mount(cmd, args[0], args[1])
		},
	}
	cmd.Flags().StringVar(&codecName, "codec", codec.RDC.String(), "`NAME` of the codec for new files: "+codecNames())
	cmd.Flags().BoolVarP(&config.foreground, "foreground", "f", false, "stay in the foreground until unmounted, and log to standard error")
	cmd.Flags().StringArrayVarP(&options, "options", "o", nil, "comma-separated mount `OPTIONS`")
	cmd.Flags().StringVar(&log, "log", "", "log to `FILE` instead of syslog")
	cmd.Flags().StringVar(&metrics, "metrics", "", "serve Prometheus metrics at http://`ADDRESS`/metrics")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("codec", completeCodecs))
	return cmd
}

func completeDirs(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
	return nil, cobra.ShellCompDirectiveFilterDirs
}

func (c *mountConfig) mount(cmd *cobra.Command, store, mountpoint string) error {
	detached := isDaemon()
	if !c.foreground && !detached {
		return startDaemon(cmd)
	}
	destination := daemonlog.Destination{File: c.log}
	if !detached {
		destination.Stream = cmd.ErrOrStderr()
	} else if c.Flags&syscall.MS_RDONLY == 0 {
		destination.Store = store
	}
	log, err := daemonlog.Open(destination)
	if err != nil {
		return err
	}
	addProcessors()
	tuneMemory()
	// Losing its terminal, or its log's reader, must not kill a daemon with writes in hand.
	signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)
	c.Logger = log.Logger
	c.Notice = func(n admin.Notice) { cmd.PrintErrf("rdcfs: %s: %s\n", quote(n.Path), n.Message) }
	c.Ready = func() {
		syscall.Umask(0o077) // badger takes its files' modes from this
		if !detached {
			return
		}
		if err := detach(log.CrashFile); err != nil {
			log.Warn("cannot detach from the terminal", "error", err)
		}
	}
	return errors.Join(admin.Serve(cmd.Context(), store, mountpoint, c.MountOptions), log.Close())
}
