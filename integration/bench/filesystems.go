package main

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// filesystem is one of the contestants, kept in backing and mounted on point.
type filesystem struct {
	name           string
	backing, point string
	mounted        bool

	rdcfs                  func(args ...string) error // nil for the others
	format, attach, detach func() error
	used                   func() (int64, error) // in bytes, while mounted
}

const (
	rdcfsName     = "rdcfs"
	btrfsLZOName  = "btrfs lzo"
	btrfsZstdName = "btrfs zstd:3"
	bindfsName    = "bindfs"
	encryptedName = "rdcfs encrypted"
	noParityName  = "rdcfs, parity off"
	gocryptfsName = "gocryptfs"
	resticName    = "restic"
)

const passwordCommand = "echo benchmark"

func (c *config) newFilesystem(name string) *filesystem {
	f := &filesystem{name: name, backing: filepath.Join(c.dir, "backing"), point: filepath.Join(c.dir, "mnt")}
	f.format = func() error { return os.Mkdir(f.backing, 0o700) }
	f.detach = func() error { return run("umount", f.point) }
	f.used = f.backingSize
	switch name {
	case rdcfsName, encryptedName, noParityName:
		var password []string
		switch name {
		case encryptedName:
			password = []string{"--password-command", passwordCommand}
			f.format = func() error { return f.rdcfs("init", "--encrypt", f.backing) }
		case noParityName:
			f.format = func() error {
				return errors.Join(f.rdcfs("init", f.backing), f.rdcfs("config", f.backing, "parity", "off"))
			}
		}
		f.rdcfs = func(args ...string) error { return run(c.program, append(args, password...)...) }
		f.attach = func() error { return f.rdcfs("mount", f.backing, f.point, "-o", "allow_other") }
		f.detach = func() error { return run(c.program, "umount", f.point) }
	case resticName:
		f.useRestic()
	case bindfsName, gocryptfsName:
		f.attach = func() error { return run("bindfs", f.backing, f.point) }
		if name == gocryptfsName {
			f.format = func() error {
				return errors.Join(os.Mkdir(f.backing, 0o700), run("gocryptfs", "-q", "-extpass", passwordCommand, "-init", f.backing))
			}
			// Its daemon keeps any pipe that it is started with.
			f.attach = func() error {
				return exec.Command("gocryptfs", "-q", "-extpass", passwordCommand, "-allow_other", f.backing, f.point).Run()
			}
		}
		// The others are durable once unmounted; these leave that to the disk beneath.
		f.detach = func() error { return errors.Join(run("umount", f.point), run("sync", "-f", f.backing)) }
	default:
		f.format = func() error {
			return errors.Join(run("truncate", "-s", "16G", f.backing), run("mkfs.btrfs", "-q", f.backing))
		}
		f.attach = func() error {
			return run("mount", "-o", "loop,compress-force="+strings.TrimPrefix(name, "btrfs "), f.backing, f.point)
		}
		f.used = func() (int64, error) {
			var st unix.Statfs_t
			err := unix.Statfs(f.point, &st)
			return int64(st.Blocks-st.Bfree) * st.Frsize, err
		}
	}
	return f
}

// with runs use on a new, mounted filesystem, and then removes that.
func (f *filesystem) with(use func() error) error {
	err := errors.Join(os.MkdirAll(f.point, 0o755), f.format())
	if err == nil {
		if err = f.remount(); err == nil {
			err = use()
		}
	}
	return errors.Join(err, f.unmount(), os.RemoveAll(f.backing))
}

func (f *filesystem) unmount() error {
	if !f.mounted {
		return nil
	}
	f.mounted = false
	return f.detach()
}

func (f *filesystem) mount() error {
	err := f.attach()
	f.mounted = err == nil
	return err
}

// remount leaves the filesystem's caches cold, its backing files in memory, and the disk idle.
func (f *filesystem) remount() error {
	if err := f.unmount(); err != nil {
		return err
	}
	unix.Sync()
	return f.mount()
}

func (f *filesystem) path(name string) string { return filepath.Join(f.point, name) }

func (f *filesystem) backingSize() (total int64, err error) {
	err = filepath.WalkDir(f.backing, func(_ string, entry fs.DirEntry, err error) error {
		var info fs.FileInfo
		if err == nil {
			info, err = entry.Info()
		}
		if err == nil {
			total += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return err
	})
	return total, err
}
