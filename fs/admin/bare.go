package admin

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/mounts"
)

// A mountpoint with nothing on it looks like an empty directory that is meant
// for a new store. So a mount leaves its store's path on the directory beneath,
// in the first of these attributes that the filesystem takes.
var mountpointMarks = []string{"user.rdcfs.store", "trusted.rdcfs.store"}

// markMountpoint does what it can: a mount works as well without the mark.
func markMountpoint(mountpoint, store string) {
	if _, covered := mounts.At(mountpoint); covered {
		return // by the automounter, which is waiting for this mount
	}
	for _, name := range mountpointMarks {
		if unix.Lsetxattr(mountpoint, name, []byte(store), 0) == nil {
			return
		}
	}
}

// refuseBareMountpoint keeps a new store from landing beneath a mount that is
// missing, and so on the wrong disk. The path is canonical, and shown is the user's for it.
func refuseBareMountpoint(path, shown string) error {
	dir := path
	for _, err := os.Lstat(dir); err != nil && dir != "/"; _, err = os.Lstat(dir) {
		dir = filepath.Dir(dir)
	}
	if _, mounted := mounts.At(dir); mounted || hasFiles(dir) {
		return nil
	}
	subject := shown + " is"
	if dir != path {
		subject = shown + " lies in " + dir + ","
	}
	if inFstab(dir) {
		return fmt.Errorf("%s a mountpoint in /etc/fstab with nothing mounted on it: run 'mount %s' first", subject, dir)
	}
	store := make([]byte, unix.PathMax)
	for _, name := range mountpointMarks {
		if n, err := unix.Lgetxattr(dir, name, store); err == nil {
			return fmt.Errorf("%s a mountpoint with nothing mounted on it: mount its store, %s, or name that instead; "+
				"to make a new store here, remove the empty directory first", subject, store[:n])
		}
	}
	return nil
}

func inFstab(dir string) bool {
	table, _ := os.ReadFile("/etc/fstab")
	for line := range strings.Lines(string(table)) {
		if fields := strings.Fields(line); len(fields) > 2 && !strings.HasPrefix(fields[0], "#") &&
			filepath.Clean(strings.ReplaceAll(fields[1], `\040`, " ")) == dir {
			return true
		}
	}
	return false
}
