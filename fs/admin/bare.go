package admin

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/mounts"
)

// A mountpoint with nothing on it looks like an empty directory that is meant for a
// new store, and a store whose disk is away like one that was deleted. So a mount leaves
// these marks on the directory beneath it, in the first namespace that the filesystem takes.
const (
	storeMark = "rdcfs.store" // the store's path
	diskMark  = "rdcfs.disk"  // the mountpoint of the store's filesystem
)

var markNamespaces = []string{"user.", "trusted."}

// markMountpoint does what it can: a mount works as well without the marks.
func markMountpoint(mountpoint, store string) {
	for _, namespace := range markNamespaces {
		if unix.Lsetxattr(mountpoint, namespace+storeMark, []byte(store), 0) == nil {
			_ = unix.Lsetxattr(mountpoint, namespace+diskMark, []byte(mounts.Locate(store).Mount.Point), 0)
			return
		}
	}
}

// readMark returns nothing if a directory lacks the mark.
func readMark(dir, mark string) string {
	value := make([]byte, unix.PathMax)
	for _, namespace := range markNamespaces {
		if n, err := unix.Lgetxattr(dir, namespace+mark, value); err == nil {
			return string(value[:n])
		}
	}
	return ""
}

// refuseMissingDisk keeps a new store from taking the place of one that was last mounted from a disk that is now away.
func refuseMissingDisk(mountpoint, store string) error {
	disk := readMark(mountpoint, diskMark)
	if _, mounted := mounts.At(disk); mounted || disk == "" || disk == "/" || !mounts.Within(store, disk) {
		return nil
	}
	return fmt.Errorf("%s is missing, and nothing is mounted on %s, from where %s was last mounted: mount that disk first; "+
		"to make a new store without it, run 'rdcfs init'", store, disk, mountpoint)
}

// refuseBareMountpoint keeps a new store from landing beneath a mount that is
// missing, and so on the wrong disk, or on this machine in place of another. The path is canonical, and shown is the user's for it.
func refuseBareMountpoint(path, shown string) error {
	if err := refuseOtherMachine(shown); err != nil {
		return err
	}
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
	if store := readMark(dir, storeMark); store != "" {
		return fmt.Errorf("%s a mountpoint with nothing mounted on it: mount its store, %s, or name that instead; "+
			"to make a new store here, remove the empty directory first", subject, store)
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
