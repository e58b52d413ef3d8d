package admin

import (
	"bufio"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
	"github.com/rdcfs/rdcfs/fs/internal/treepath"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// resolve finds a path in a snapshot or, if that is empty, in the live tree.
func (j *job) resolve(snapshot, name string, followLast bool) (volume.Attr, error) {
	full := name
	if snapshot != "" {
		if _, err := j.volume.SnapshotRoot(snapshot); err != nil {
			return volume.Attr{}, err
		}
		full = path.Join(catalog.SnapshotsDir, snapshot, path.Join("/", name))
	} else if err := j.awaitKernel(); err != nil {
		return volume.Attr{}, err
	}
	attr, err := j.volume.Resolve(full, followLast)
	if errors.Is(err, syscall.EXDEV) || err == nil && snapshot != "" && !attr.ID.Frozen() {
		err = errors.New("it leads outside, by .. or by a symbolic link")
	}
	if err != nil {
		return attr, fmt.Errorf("%s in the volume: %w", name, err)
	}
	return attr, nil
}

// ListOptions say what to list.
type ListOptions struct {
	// Snapshot names the tree to read. If it is empty, that is the live tree.
	Snapshot string
	// Path names a directory or a file in that tree. If it is empty, that is the root.
	Path      string
	Recursive bool
}

// Entry describes a file of any type.
type Entry struct {
	// Name is a path from the directory that is listed.
	Name string `json:"name"`
	// Type is file, directory, symlink, fifo, socket, char-device or block-device.
	Type string `json:"type"`
	// Mode has the permission bits of chmod(2).
	Mode   uint32    `json:"mode"`
	Links  uint32    `json:"links"`
	UID    uint32    `json:"uid"`
	GID    uint32    `json:"gid"`
	Size   int64     `json:"size"`
	Mtime  time.Time `json:"mtime"`
	Target string    `json:"target,omitempty"`
}

var typeNames = map[uint32]string{
	syscall.S_IFREG: "file", syscall.S_IFDIR: "directory", syscall.S_IFLNK: "symlink", syscall.S_IFIFO: "fifo",
	syscall.S_IFSOCK: "socket", syscall.S_IFCHR: "char-device", syscall.S_IFBLK: "block-device",
}

func describeEntry(name string, a *volume.Attr) Entry {
	return Entry{
		Name: name, Type: typeNames[a.Type()], Mode: a.Mode & 0o7777, Links: a.Links, UID: a.UID, GID: a.GID,
		Size: a.Size, Mtime: a.Mtime.UTC(), Target: a.Target, // gob refuses some old local zones
	}
}

var listOperation = define("ls", func(j *job, opts ListOptions) (nothing, error) {
	top, err := j.resolve(opts.Snapshot, opts.Path, false)
	if err != nil {
		return false, err
	}
	out := bufio.NewWriterSize(j.file, 64<<10)
	if encoder := gob.NewEncoder(out); top.IsDir() {
		err = j.list(encoder, treepath.Top(""), top.ID, opts.Recursive)
	} else {
		err = encoder.Encode(describeEntry(path.Base(opts.Path), &top))
	}
	return false, errors.Join(err, out.Flush())
})

func (j *job) list(out *gob.Encoder, dirPath *treepath.Path, dir volume.ID, recursive bool) error {
	var entries []volume.Entry
	err := j.volume.EachEntry(dir, func(e volume.Entry) error {
		entries = append(entries, e)
		return j.ctx.Err()
	})
	slices.SortFunc(entries, func(a, b volume.Entry) int { return strings.Compare(a.Name, b.Name) })
	for i := 0; i < len(entries) && err == nil; i++ {
		name := dirPath.Join(entries[i].Name)
		var attr volume.Attr
		if attr, err = j.volume.Attr(entries[i].ID); err == nil {
			err = out.Encode(describeEntry(name.String(), &attr))
		}
		if err == nil && recursive && attr.IsDir() {
			err = j.list(out, name, attr.ID, true)
		}
		if errors.Is(err, syscall.ESTALE) && !dir.Frozen() {
			err = nil // it was deleted meanwhile
		}
	}
	return err
}

// List visits the entries of a directory in order of name, or the one file that
// opts.Path names, until visit fails.
func List(ctx context.Context, volume string, opts ListOptions, visit func(Entry) error) error {
	_, err := listOperation.callInto(ctx, volume, Watcher{}, opts, decodeEach(func(e Entry) error {
		e.Mtime = e.Mtime.Local()
		return visit(e)
	}))
	return err
}

type catInput struct {
	Snapshot, Path string
	Output         volume.ID // the file that gets the content, if the volume has it
}

var catOperation = define("cat", func(j *job, in catInput) (nothing, error) {
	attr, err := j.resolve(in.Snapshot, in.Path, true)
	if err != nil {
		return false, err
	} else if !attr.IsRegular() {
		return false, fmt.Errorf("%s in the volume is a %s, and has no content", in.Path, typeNames[attr.Type()])
	} else if attr.ID == in.Output {
		return false, fmt.Errorf("%s in the volume is the output too", in.Path)
	}
	j.volume.Hold(attr.ID)
	defer j.volume.Release(attr.ID, 1)
	buffer := make([]byte, min(attr.Size, 1<<20))
	for offset := int64(0); offset < attr.Size; {
		n, err := j.volume.Read(attr.ID, offset, buffer)
		if err != nil {
			return false, fmt.Errorf("%s in the volume, after byte %d: %w", in.Path, offset, err)
		} else if n == 0 {
			break
		} else if _, err := j.file.Write(buffer[:n]); err != nil {
			return false, err
		}
		offset += int64(n)
	}
	return false, nil
})

// Cat writes the content of a file in a snapshot or, if that is empty, in the
// live tree. It follows the symbolic links that stay within the tree.
func Cat(ctx context.Context, volume, snapshot, path string, out io.Writer) error {
	_, err := catOperation.callInto(ctx, volume, Watcher{}, catInput{snapshot, path, outputIn(volume, out)}, copyTo(out))
	return err
}
