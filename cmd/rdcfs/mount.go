package main

import (
	"errors"
	"io/fs"
	"os"
	"os/signal"
	"strings"
	"sync/atomic"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/cmd/rdcfs/internal/daemonlog"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/admin"
)

func newMountCommand() *cobra.Command {
	var (
		config                mountConfig
		codecName, metrics    string
		log, cache, cacheSize string
		snapshot              string
		options               []string
	)
	cmd := &cobra.Command{
		Use:   "mount STORE MOUNTPOINT",
		Short: "Mount a store",
		Long: `Mount the files in STORE on MOUNTPOINT, and leave a daemon to serve them. Both
directories are made if they are missing. In place of STORE, a remote mounts
read-only, as it was at its last push.

With --snapshot, it mounts that snapshot alone: read-only, with the inode numbers
of the live files, and whether or not the store is mounted elsewhere.

` + mountOptionsHelp,
		Example: `  rdcfs mount store mnt
  rdcfs mount --codec zstd -o allow_other /srv/backup.store /srv/backup
  rdcfs mount --snapshot monday store monday`,
		Args:              operands(2, 2),
		ValidArgsFunction: completeDirs,
		RunE: func(cmd *cobra.Command, args []string) error {
			err := config.parse(options, false)
			for name, value := range map[string]string{
				"codec": codecName, "metrics": metrics, "log": log, "cache": cache, "cache-size": cacheSize, "snapshot": snapshot,
			} {
				if err == nil && cmd.Flags().Changed(name) {
					err = config.set(strings.ReplaceAll(name, "-", "_"), value)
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
	cmd.Flags().StringVar(&snapshot, "snapshot", "", "mount the snapshot `NAME`, read-only")
	cmd.Flags().StringVar(&log, "log", "", "log to `FILE` instead of syslog")
	cmd.Flags().StringVar(&cache, "cache", "", "keep what is fetched from a remote in `DIR` (default ~/.cache/rdcfs)")
	cmd.Flags().StringVar(&cacheSize, "cache-size", "1GiB", "keep at most `SIZE` of a remote's data")
	cmd.Flags().StringVar(&metrics, "metrics", "", "serve Prometheus metrics at http://`ADDRESS`/metrics")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("codec", completeCodecs))
	return cmd
}

func completeDirs(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
	return nil, cobra.ShellCompDirectiveFilterDirs
}

// passwordSource prefers a mount option to the flags and the environment.
func (c *mountConfig) passwordSource(cmd *cobra.Command) (source passwordSource, err error) {
	if source = c.password; source.file != "" && source.command != "" {
		return source, usagef("give password_file or password_command, not both")
	} else if !source.given() {
		source, err = passwordSourceOf(cmd)
	}
	source.atBoot = !cmd.HasParent() // mount(8) has run the helper
	return source, err
}

func (c *mountConfig) mount(cmd *cobra.Command, store, mountpoint string) error {
	if c.remount {
		err := admin.Remount(cmd.Context(), mountpoint, c.MountOptions)
		if errors.Is(err, fs.ErrInvalid) {
			return usageError{err}
		}
		return err
	}
	source, err := c.passwordSource(cmd)
	if err != nil {
		return err
	}
	detached := isDaemon()
	if !c.foreground && !detached {
		return startDaemon(cmd, store, source)
	}
	var encrypted atomic.Bool
	readOnly := c.Flags&syscall.MS_RDONLY != 0 || c.Snapshot != "" || blockstore.IsRemote(store)
	destination := daemonlog.Destination{File: c.log, Store: store, ReadOnly: readOnly, Encrypted: encrypted.Load}
	given, getPassword := source.given(), func(store string) (string, error) { return source.get(cmd.Context(), store) }
	var parent parentLink
	if detached {
		parent = linkToParent()
		given, getPassword = os.Getenv(daemonVariable) == passwordGiven, parent.askPassword
	} else {
		destination.Stream = cmd.ErrOrStderr()
	}
	ctx := offerPassword(admin.WithUpgradeNotice(cmd.Context(), noticeTo(cmd)), given, func(store string) (string, error) {
		encrypted.Store(true)
		return getPassword(store)
	})
	log, err := daemonlog.Open(destination)
	if err != nil {
		return err
	}
	addProcessors()
	tuneMemory()
	// Losing its terminal, or its log's reader, must not kill a daemon with writes in hand.
	signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)
	c.Logger = log.Logger
	c.Notice = noticeTo(cmd)
	c.Ready = func() {
		serving.Store(true)
		syscall.Umask(0o077) // badger takes its files' modes from this
		if !detached {
			return
		}
		if err := errors.Join(parent.Close(), detach(log.CrashFile)); err != nil {
			log.Warn("cannot detach from the terminal", "error", err)
		}
	}
	err = admin.Serve(ctx, store, mountpoint, c.MountOptions)
	// mount -a passes over what is mounted, but cannot tell that of a source with another name in the mount table.
	if errors.Is(err, syscall.EALREADY) && source.atBoot {
		c.Ready()
		err = nil
	}
	return errors.Join(err, log.Close())
}
