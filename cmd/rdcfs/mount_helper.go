package main

import (
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/admin"
)

// newHelperCommand returns the command that mount(8) or umount(8) expects of a
// program with the given name, or nil if the name is none of theirs.
func newHelperCommand(program string) *cobra.Command {
	switch filepath.Base(program) {
	case "mount.rdcfs", "mount.fuse.rdcfs":
		return asRoot(newMountHelper())
	case "umount.rdcfs", "umount.fuse.rdcfs":
		return asRoot(newUmountHelper())
	}
	return nil
}

func addHelperFlags(cmd *cobra.Command) {
	cmd.Flags().BoolP("no-mtab", "n", false, "ignored")
	cmd.Flags().BoolP("verbose", "v", false, "ignored")
	cmd.Flags().StringP("types", "t", "", "ignored")
	cmd.Flags().StringP("namespace", "N", "", "refused: use nsenter(1)")
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		// The daemon would be whichever program that namespace has under this one's name.
		if cmd.Flags().Changed("namespace") {
			return usagef("-N is not supported: run the command in that namespace, with 'nsenter --mount --target PID'")
		}
		return nil
	}
}

func newMountHelper() *cobra.Command {
	var options []string
	var sloppy, fake bool
	cmd := &cobra.Command{
		Use:   "mount.rdcfs STORE MOUNTPOINT",
		Short: "Mount an rdcfs store for mount(8)",
		Long:  "mount(8) runs this for the filesystem type rdcfs. It does what 'rdcfs mount' does.\n\n" + mountOptionsHelp,
		Example: `  mount -t rdcfs /srv/backup.store /srv/backup -o codec=zstd,noatime

  # in /etc/fstab
  /srv/backup.store  /srv/backup  rdcfs  allow_other,nofail  0  0`,
		Args: operands(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			var config mountConfig
			if err := config.parse(options, sloppy); err != nil || fake {
				return err
			}
			return config.mount(cmd, args[0], args[1])
		},
	}
	cmd.Flags().StringArrayVarP(&options, "options", "o", nil, "comma-separated mount `OPTIONS`")
	cmd.Flags().BoolVarP(&sloppy, "sloppy", "s", false, "pass over unknown options")
	cmd.Flags().BoolVarP(&fake, "fake", "f", false, "check the options and mount nothing")
	addHelperFlags(cmd)
	return cmd
}

// newUmountHelper makes umount(8), and so a shutdown, wait until the store is closed.
func newUmountHelper() *cobra.Command {
	var lazy, force bool
	cmd := &cobra.Command{
		Use:     "umount.fuse.rdcfs MOUNTPOINT",
		Short:   "Unmount an rdcfs volume for umount(8)",
		Example: "  umount /srv/backup",
		Args:    operands(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			flags := 0
			if lazy {
				flags |= unix.MNT_DETACH
			}
			if force {
				flags |= unix.MNT_FORCE
			}
			if flags != 0 {
				syncIfAble(cmd, args[0])
				return unix.Unmount(args[0], flags)
			}
			return admin.Unmount(cmd.Context(), args[0])
		},
	}
	cmd.Flags().BoolVarP(&lazy, "lazy", "l", false, "sync, then detach the mount even if it is busy")
	cmd.Flags().BoolVarP(&force, "force", "f", false, "sync, then abort the mount's requests")
	cmd.Flags().BoolP("read-only", "r", false, "ignored")
	addHelperFlags(cmd)
	return cmd
}

// syncPatience is how long a lazy or forced unmount waits, since those are the remedy for a mount that hangs.
const syncPatience = 10 * time.Second

func syncIfAble(cmd *cobra.Command, mountpoint string) {
	synced := make(chan error, 1)
	go func() { synced <- admin.Sync(cmd.Context(), mountpoint) }()
	var err error
	select {
	case err = <-synced:
	case <-time.After(syncPatience):
		err = os.ErrDeadlineExceeded
	}
	if err != nil {
		cmd.PrintErrln("rdcfs: unmounting without a sync:", escapeControls(err.Error()))
	}
}
