package fusefs

import (
	"context"
	"log/slog"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/frozen"
	"github.com/rdcfs/rdcfs/fs/internal/fusedev"
	"github.com/rdcfs/rdcfs/fs/internal/mounts"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// MountSnapshot mounts a snapshot as the tree that it was, and serves it until
// it is unmounted, which wait waits for. Nothing in it raises privilege.
func MountSnapshot(tree frozen.Asker, about frozen.Summary, mountpoint string, opts Options) (wait func() error, err error) {
	opts.Flags |= unix.MS_RDONLY | unix.MS_NOSUID | unix.MS_NODEV
	device, err := fusedev.Mount(mountpoint, opts.Options)
	if err != nil {
		return nil, err
	}
	a := &snapshotAdapter{RawFileSystem: fuse.NewDefaultRawFileSystem(), tree: tree, about: about, kernel: device, log: opts.Logger}
	served := serve(device, a, 0, opts.Logger)
	if m, ok := mounts.At(mountpoint); ok {
		tune(m)
	}
	return func() error { return <-served }, nil
}

// snapshotAdapter keeps no state, and lets the kernel keep all that it is told.
type snapshotAdapter struct {
	fuse.RawFileSystem // ENOSYS, which turns OPEN, FLUSH and OPENDIR off

	tree   frozen.Asker
	about  frozen.Summary
	kernel *fusedev.Device
	log    *slog.Logger

	downloads downloads
}

func (a *snapshotAdapter) String() string { return "rdcfs" }

func (a *snapshotAdapter) ask(header *fuse.InHeader, q frozen.Question, answer *frozen.Answer) fuse.Status {
	q.ID = node(header)
	return a.askAbout(q, answer)
}

func (a *snapshotAdapter) askAbout(q frozen.Question, answer *frozen.Answer) fuse.Status {
	if err := a.tree.Ask(q, answer); err != nil {
		a.log.Error("the snapshot cannot be reached", "error", err)
		return fuse.EIO
	} else if answer.Failure != "" {
		a.log.Error("a request failed", "error", answer.Failure)
		return fuse.EIO
	}
	return fuse.Status(answer.Errno)
}

func (a *snapshotAdapter) attr(header *fuse.InHeader) (*volume.Attr, fuse.Status) {
	var answer frozen.Answer
	return &answer.Attr, a.ask(header, frozen.Question{Kind: frozen.Lookup, Name: "."}, &answer)
}

func fillFrozenEntry(out *fuse.EntryOut, attr *volume.Attr) {
	out.NodeId, out.Generation = uint64(attr.ID), generation(attr)
	out.SetEntryTimeout(cacheTime)
	out.SetAttrTimeout(cacheTime)
	describe(&out.Attr, attr)
}

func (a *snapshotAdapter) Lookup(_ <-chan struct{}, header *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	var answer frozen.Answer
	status := a.ask(header, frozen.Question{Kind: frozen.Lookup, Name: name}, &answer)
	if status == fuse.ENOENT {
		out.SetEntryTimeout(cacheTime)
		return fuse.OK
	}
	fillFrozenEntry(out, &answer.Attr)
	return status
}

func (a *snapshotAdapter) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	attr, status := a.attr(&in.InHeader)
	describe(&out.Attr, attr)
	out.SetTimeout(cacheTime)
	return status
}

func (a *snapshotAdapter) Statx(_ <-chan struct{}, in *fuse.StatxIn, out *fuse.StatxOut) fuse.Status {
	attr, status := a.attr(&in.InHeader)
	var basic fuse.Attr
	describe(&basic, attr)
	out.Statx = extend(&basic, attr.Btime)
	out.SetTimeout(cacheTime)
	return status
}

func (a *snapshotAdapter) Readlink(_ <-chan struct{}, header *fuse.InHeader) ([]byte, fuse.Status) {
	attr, status := a.attr(header)
	return []byte(attr.Target), status
}

func (a *snapshotAdapter) Ioctl(_ <-chan struct{}, in *fuse.IoctlIn, _ []byte, _ *fuse.IoctlOut, dst []byte) fuse.Status {
	attr, status := a.attr(&in.InHeader)
	if !status.Ok() {
		return status
	}
	return replyFlags(in, attr, dst)
}

func (a *snapshotAdapter) GetXAttr(_ <-chan struct{}, header *fuse.InHeader, name string, dst []byte) (uint32, fuse.Status) {
	var answer frozen.Answer
	status := a.ask(header, frozen.Question{Kind: frozen.Xattr, Name: name}, &answer)
	return replyBytes(dst, answer.Data, status)
}

func (a *snapshotAdapter) ListXAttr(_ <-chan struct{}, header *fuse.InHeader, dst []byte) (uint32, fuse.Status) {
	var answer frozen.Answer
	status := a.ask(header, frozen.Question{Kind: frozen.XattrNames}, &answer)
	return replyBytes(dst, xattrList(header, answer.Names), status)
}

func (a *snapshotAdapter) Open(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status {
	return fuse.ENOSYS
}

func (a *snapshotAdapter) OpenDir(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status {
	return fuse.ENOSYS
}

func (a *snapshotAdapter) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }

func (a *snapshotAdapter) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	answer := frozen.Answer{Data: buf[:0]}
	q := frozen.Question{Kind: frozen.Read, ID: node(&in.InHeader), Offset: int64(in.Offset), Count: min(len(buf), int(in.Size)), Local: true}
	status := a.askAbout(q, &answer)
	if status == fuse.EAGAIN {
		q.Local = false
		answer.Data, status = a.download(in, q)
	}
	if !status.Ok() {
		return nil, status
	}
	return fuse.ReadResultData(answer.Data), fuse.OK
}

// download leaves a question that is given up to end by itself, since another process may be at work on it.
func (a *snapshotAdapter) download(in *fuse.ReadIn, q frozen.Question) ([]byte, fuse.Status) {
	var answer frozen.Answer
	var status fuse.Status
	answered := make(chan fuse.Status, 1)
	go func() { answered <- a.askAbout(q, &answer) }()
	err := a.downloads.read(a.kernel, in, func(givenUp func() bool) error {
		for !givenUp() {
			select {
			case status = <-answered:
				return nil
			case <-time.After(downloadGrace / 4):
			}
		}
		return context.Canceled
	})
	if err != nil {
		return nil, fuse.EINTR
	}
	return answer.Data, status
}

func (a *snapshotAdapter) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	q := frozen.Question{Kind: frozen.SeekData, Offset: int64(in.Offset)}
	if in.Whence == unix.SEEK_HOLE {
		q.Kind = frozen.SeekHole
	}
	var answer frozen.Answer
	status := a.ask(&in.InHeader, q, &answer)
	out.Offset = uint64(answer.Offset)
	return status
}

func (a *snapshotAdapter) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return a.list(in, minDirent, func(e frozen.Entry) bool { return out.AddDirEntry(dirEntry(e.Entry)) })
}

func (a *snapshotAdapter) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return a.list(in, minDirentPlus, func(e frozen.Entry) bool {
		entry := out.AddDirLookupEntry(dirEntry(e.Entry))
		if entry != nil && e.Attr != nil {
			fillFrozenEntry(entry, e.Attr)
		}
		return entry != nil
	})
}

func (a *snapshotAdapter) list(in *fuse.ReadIn, entrySize int, add func(frozen.Entry) bool) fuse.Status {
	var answer frozen.Answer
	status := a.ask(&in.InHeader, frozen.Question{Kind: frozen.List, Offset: int64(in.Offset), Count: int(in.Size)/entrySize + 1}, &answer)
	if !status.Ok() {
		return status
	}
	for _, dot := range dotEntries(answer.Attr.ID, volume.ID(answer.Attr.Parent)) {
		if dot.Cookie > in.Offset && !add(frozen.Entry{Entry: dot}) {
			return fuse.OK
		}
	}
	for _, e := range answer.Entries {
		if !add(e) {
			break
		}
	}
	return fuse.OK
}

func (a *snapshotAdapter) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	*out = fuse.StatfsOut{
		Blocks: (a.about.Stored + spaceUnit - 1) / spaceUnit, Files: a.about.Inodes,
		Bsize: spaceUnit, Frsize: spaceUnit, NameLen: volume.MaxName,
	}
	return fuse.OK
}
