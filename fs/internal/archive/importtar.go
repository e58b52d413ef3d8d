package archive

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"
	"sync"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/tarfile"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// ImportTar unpacks a tar stream, which may be compressed, into dest, a path in
// the volume. Members that fail are counted in the result, and are no error.
// Unless the stream is whole, it deletes nothing.
func ImportTar(ctx context.Context, v *volume.Volume, r io.Reader, dest string, opts ImportOptions) (ImportResult, error) {
	return runImport(ctx, v, opts, func(im *importer) error {
		in, err := openInput(im.ctx, r)
		if err != nil {
			return err
		}
		u := &unpacker{
			importer: im, tar: in.tar, buffer: make([]byte, tarfile.ChunkSize),
			seen: placeSet{}, listed: placeSet{}, withListing: map[volume.ID]bool{}, spared: map[place]bool{},
			made: map[volume.ID]bool{}, dirs: map[volume.ID]*unpackedDir{}, postponed: map[place]postponedFile{}, busy: map[place]bool{},
		}
		// What is no tar stream at all does not get to make the destination.
		first, err := in.first(opts)
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		} else if u.top, err = u.makeDest(dest); err != nil {
			return err
		}
		if first != nil {
			err = u.unpackAll(first)
		}
		u.awaitWorkers()
		if in.format != nil && mayBeSpoiled(err) && !u.stopped() {
			u.distrustWritten()
		}
		u.finish(err == nil)
		return explainEnd(err)
	})
}

// mayBeSpoiled reports whether a stream failed before its compressor's checksum could vouch for it.
func mayBeSpoiled(err error) bool {
	return err != nil && !errors.Is(err, tarfile.ErrCutOff) && !errors.Is(err, tarfile.ErrNoEndMarker) && !errors.Is(err, tarfile.ErrTrailingData)
}

func explainEnd(err error) error {
	switch {
	case errors.Is(err, tarfile.ErrNoEndMarker):
		return fmt.Errorf("%w: all its members were whole, but more may have been meant to follow, so nothing was deleted", err)
	case errors.Is(err, tarfile.ErrTrailingData):
		return fmt.Errorf("%w and was not imported, so nothing was deleted; if archives were joined, give --ignore-zeros", err)
	}
	return err
}

// unpacker reads the stream and resolves names in one goroutine. It hands
// small files to the workers, and writes large ones itself.
type unpacker struct {
	*importer
	tar    *tarfile.Reader
	buffer []byte

	top   volume.ID
	trail []trailStep // the directories that led to the last member

	seen        placeSet // the places that members have named
	listed      placeSet // and those that the listings of an incremental archive have
	withListing map[volume.ID]bool
	spared      map[place]bool // the places of members that failed
	unsure      bool           // some member belongs in a place that is not known
	hasFiles    bool           // some member is other than the top directory

	made      map[volume.ID]bool // the directories that are new
	dirs      map[volume.ID]*unpackedDir
	postponed map[place]postponedFile

	busy     map[place]bool // a worker may still be filling these
	inFlight sync.WaitGroup

	writtenMu sync.Mutex
	written   []volume.ID
}

// unpackedDir is a directory whose attributes are set at the end.
type unpackedDir struct {
	path string
	meta metadata
	// setEarly says that meta lacks its extended attributes, which were too large to hold and are set already.
	setEarly bool
}

// postponedFile is held until the stream proves whole, since it replaces a
// directory and all beneath it.
type postponedFile struct {
	path string
	id   volume.ID
}

func (u *unpacker) unpackAll(t *tarfile.Member) (err error) {
	for ; err == nil; t, err = u.tar.Next() {
		var broken streamError
		if err := u.unpack(t); errors.As(err, &broken) {
			return fmt.Errorf("%s: %w", shorten(t.Name), broken.cause)
		} else if u.settle(t.Name, err); u.stopped() {
			return u.ctx.Err()
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// streamError is a failure to read a member's data, after which nothing can be read.
type streamError struct{ cause error }

func (e streamError) Error() string { return e.cause.Error() }

func (u *unpacker) unpack(t *tarfile.Member) error {
	names, err := splitMemberName(t.Name)
	if err != nil {
		u.unsure = true
		return blameSource(err)
	}
	if len(names) == 0 {
		m, err := u.decode(t)
		if err != nil {
			return err
		} else if !m.isDir() {
			u.unsure = true
			return blameSource(errors.New("only a directory can stand for the destination"))
		}
		return u.noteDir(u.top, m, t.Listing)
	}
	if u.hasFiles = true; u.omitsMember(names, t.Mode&syscall.S_IFMT == syscall.S_IFDIR) {
		return nil
	}
	dir, err := u.makeParents(names[:len(names)-1])
	if err != nil {
		return err
	}
	p := place{dir, names[len(names)-1]}
	if err = u.unpackAt(p, t); err != nil {
		u.spared[p] = true
	}
	return err
}

func (u *unpacker) decode(t *tarfile.Member) (*member, error) {
	if t.Unusable != nil {
		return nil, blameSource(t.Unusable)
	} else if len(t.UnknownAccounts) > 0 {
		u.problem(t.Name, fmt.Errorf("imported without the access list entries for names that this host lacks: %.80q", t.UnknownAccounts))
	}
	m := memberOf(t)
	m.name = shorten(m.name) // from here on it is only for messages
	return m, u.prepare(m.name, &m.metadata)
}

func (u *unpacker) unpackAt(p place, t *tarfile.Member) error {
	repeated := u.see(p)
	old, err := u.current(p)
	if err != nil {
		return err
	} else if t.HardLink {
		return u.unpackHardLink(p, memberOf(t), &old)
	}
	m, err := u.decode(t)
	if err != nil {
		return err
	} else if m.isDir() {
		return u.unpackDir(p, m, t.Listing, &old)
	}
	// Of two members with one name the later counts, however alike they look.
	var have *metadata
	if !repeated {
		if have, err = u.reusable(&old, &m.metadata); err != nil {
			return err
		}
	}
	switch {
	case have != nil && !u.mustCompare(&m.metadata):
		return u.reuse(p, &old, have, &m.metadata)
	case m.footprint() <= maxHandedOver && !old.IsDir():
		return u.handOver(p, m, &old, have)
	}
	return u.storeMember(p, m, &old, have, func(length int64) ([]byte, error) {
		return u.buffer[:length], u.readData(u.buffer[:length])
	})
}

// footprint is about the memory that a member takes, with its data.
func (m *member) footprint() int64 {
	const extentSize = 16
	return min(tarfile.TotalLength(m.extents), math.MaxInt32) + m.xattrs.size() + int64(len(m.target)+extentSize*len(m.extents))
}

func (u *unpacker) readData(dst []byte) error {
	if err := u.tar.ReadData(dst); err != nil {
		return streamError{err}
	}
	return nil
}

const (
	// maxHandedOver is the size up to which a file's blocks are too few to
	// occupy all cores, so that it is better to write several files at once.
	maxHandedOver = 256 << 10
	maxBusy       = 4096
)

func (u *unpacker) handOver(p place, m *member, old *volume.Attr, have *metadata) error {
	data := make([]byte, tarfile.TotalLength(m.extents))
	if err := u.readData(data); err != nil {
		return err
	}
	if len(u.busy) == maxBusy {
		u.awaitWorkers()
	}
	u.busy[p] = true
	u.inFlight.Add(1)
	u.submit(func([]byte) {
		defer u.inFlight.Done()
		if u.stopped() {
			return
		}
		u.settle(m.name, u.storeMember(p, m, old, have, func(length int64) (chunk []byte, _ error) {
			chunk, data = data[:length], data[length:]
			return chunk, nil
		}))
	})
	return nil
}

func (u *unpacker) awaitWorkers() {
	u.inFlight.Wait()
	clear(u.busy)
}

// storeMember writes a member whose data comes from take. Unless old is a
// directory, it may run in a worker.
func (u *unpacker) storeMember(p place, m *member, old *volume.Attr, have *metadata, take func(length int64) ([]byte, error)) (err error) {
	fill := func(write sink) error {
		for offset, length := range tarfile.Chunks(m.extents) {
			chunk, err := take(length)
			if err == nil {
				err = write(offset, chunk)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
	var id volume.ID
	if !old.IsDir() {
		id, err = u.storeOrReuse(p, &m.metadata, old, have, fill)
	} else if id, err = u.build(p.dir, &m.metadata, fill); err == nil {
		defer u.v.Release(id, 1)
		err = u.linkOrPostpone(id, p, m, old)
	}
	if err == nil && id != old.ID {
		u.writtenMu.Lock()
		defer u.writtenMu.Unlock()
		u.written = append(u.written, id)
	}
	return err
}

func (u *unpacker) linkOrPostpone(id volume.ID, p place, m *member, old *volume.Attr) error {
	if !old.IsDir() {
		return u.link(id, p, old)
	}
	u.v.Hold(id)
	u.dropPostponed(p)
	u.postponed[p] = postponedFile{m.name, id}
	return nil
}

func (u *unpacker) dropPostponed(p place) {
	if file, ok := u.postponed[p]; ok {
		u.v.Release(file.id, 1)
		delete(u.postponed, p)
	}
}

func (u *unpacker) unpackHardLink(p place, m *member, old *volume.Attr) error {
	id, err := u.findLinkTarget(m.target)
	if err != nil {
		return err
	}
	return u.linkOrPostpone(id, p, m, old)
}

func (u *unpacker) unpackDir(p place, m *member, listing *tarfile.Listing, old *volume.Attr) (err error) {
	u.dropPostponed(p)
	id := old.ID
	if !old.IsDir() {
		if id, err = u.makeDir(p, old, m.newFile()); err != nil {
			return err
		}
		u.made[id] = true
	}
	return u.noteDir(id, m, listing)
}

// maxHeldXattrs is the most bytes of extended attributes that wait in memory for each directory.
const maxHeldXattrs = 4 << 10

func (u *unpacker) noteDir(id volume.ID, m *member, listing *tarfile.Listing) (err error) {
	if listing != nil {
		u.noteListing(id, listing)
	}
	dir := &unpackedDir{path: strings.Clone(m.name), meta: m.metadata}
	if u.dirs[id] = dir; m.xattrs.size() > maxHeldXattrs {
		_, err = u.finishDir(id, &dir.meta)
		dir.meta.xattrs, dir.setEarly = nil, true
	}
	return err
}

func (u *unpacker) finishUnpacked(id volume.ID, dir *unpackedDir) (changed bool, err error) {
	m := dir.meta
	if dir.setEarly {
		attr, err := u.v.Attr(id)
		if err != nil {
			return false, err
		}
		have, err := describe(u.v, &attr)
		if m.xattrs = have.xattrs; err != nil {
			return false, err
		}
	}
	return u.finishDir(id, &m)
}

// distrustWritten has the next import copy again what came from a damaged
// compressed stream, since there is no telling which files it spoiled.
func (u *unpacker) distrustWritten() {
	for _, id := range u.written {
		attr, err := u.v.Attr(id)
		if err == nil {
			err = u.v.SetAttr(id, volume.Change{Mtime: new(staleTime(attr.Mtime))})
			u.v.AttrChanged(id)
		}
		if err != nil && !isGone(err) {
			u.abort(err)
			return
		}
	}
}

// finish does what has to wait for the end of the stream.
func (u *unpacker) finish(whole bool) {
	for p, file := range u.postponed {
		if whole && !u.stopped() {
			old, err := u.lookup(p)
			if err == nil {
				err = u.link(file.id, p, &old)
			}
			if !isGone(err) { // as it is within another directory that was replaced
				u.settle(file.path, err)
			}
		}
		u.dropPostponed(p)
	}
	if whole && u.opts.Delete {
		u.deleteAbsent()
	}
	for id, dir := range u.dirs {
		if u.stopped() {
			return
		}
		changed, err := u.finishUnpacked(id, dir)
		if err == nil && id != u.top {
			u.countDir(id, u.made[id], changed)
		} else if !isGone(err) {
			u.settle(dir.path, err)
		}
	}
}
