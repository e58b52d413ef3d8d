package archive

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"path"
	"sync"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// ImportTar unpacks a tar stream, which may be compressed with gzip or zstd,
// into dest, a path in the volume. Members that fail are counted in the result,
// and are no error. Unless the stream is whole, it deletes nothing.
func ImportTar(ctx context.Context, v *volume.Volume, r io.Reader, dest string, opts ImportOptions) (ImportResult, error) {
	return runImport(ctx, v, opts, func(im *importer) error {
		in, err := openInput(im.ctx, r)
		if err != nil {
			return err
		}
		defer in.close()
		u := &unpacker{
			importer: im, tar: tarReader{in: in, global: map[string]string{}}, buffer: make([]byte, chunkSize),
			seed: maphash.MakeSeed(), seen: map[uint64]struct{}{}, spared: map[place]bool{}, busy: map[place]bool{},
			dirs: map[volume.ID]*unpackedDir{}, postponed: map[place]postponedFile{}, accounts: accounts{},
		}
		err = u.unpackAll(dest)
		u.awaitWorkers()
		if err != nil && in.compressed && !errors.Is(err, errCutOff) && !u.stopped() {
			u.distrustWritten()
		}
		u.finish(err == nil)
		return err
	})
}

// unpacker reads the stream and resolves names in one goroutine. It hands
// small files to the workers, and writes large ones itself.
type unpacker struct {
	*importer
	tar      tarReader
	buffer   []byte
	accounts accounts

	top   volume.ID
	trail []trailStep // the directories that led to the last member

	// seen has the hashes of the places that the stream has named. A collision
	// can at worst spare a file from deletion, or have one copied needlessly.
	seed maphash.Seed
	seen map[uint64]struct{}
	// spared are the places of members that failed.
	spared       map[place]bool
	trailingData bool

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
}

// postponedFile is held until the stream proves whole, since it replaces a
// directory and all beneath it.
type postponedFile struct {
	path string
	id   volume.ID
}

func (u *unpacker) unpackAll(dest string) error {
	// What is no tar stream at all does not get to make the destination.
	m, err := u.tar.next()
	if err == nil || errors.Is(err, io.EOF) {
		var destErr error
		if u.top, destErr = u.makeDest(dest); destErr != nil {
			return destErr
		}
	}
	for ; err == nil; m, err = u.tar.next() {
		var broken streamError
		if err := u.unpack(m); errors.As(err, &broken) {
			return fmt.Errorf("%s: %w", m.name, broken.cause)
		} else if u.settle(m.name, err); u.stopped() {
			return u.ctx.Err()
		}
	}
	if !errors.Is(err, io.EOF) {
		return err
	}
	if u.trailingData, err = u.tar.hasTrailingData(); u.trailingData && err == nil {
		u.problem("-", errors.New("data after the archive's end marker was not imported"))
	}
	return err
}

// streamError is a failure to read a member's data, after which nothing can be read.
type streamError struct{ cause error }

func (e streamError) Error() string { return e.cause.Error() }

func (u *unpacker) unpack(m *member) error {
	names, err := splitMemberName(m.name)
	if err != nil {
		return blameSource(err)
	}
	if len(names) == 0 {
		if !m.isDir() {
			return blameSource(errors.New("only a directory can stand for the destination"))
		} else if err := u.decode(m); err != nil {
			return err
		}
		u.dirs[u.top] = &unpackedDir{m.name, m.metadata}
		return nil
	}
	dir, err := u.makeParents(names[:len(names)-1])
	if err != nil {
		return err
	}
	p := place{dir, names[len(names)-1]}
	if err = u.unpackAt(p, m); err != nil {
		u.spared[p] = true
	}
	return err
}

func (u *unpacker) decode(m *member) error {
	if m.unusable != nil {
		return blameSource(m.unusable)
	}
	if err := u.accounts.decodeXattrs(m); errors.Is(err, errUnknownAccount) {
		u.problem(m.name, err)
	} else if err != nil {
		return blameSource(err)
	}
	return u.prepare(m.name, &m.metadata)
}

func (u *unpacker) unpackAt(p place, m *member) error {
	repeated := u.see(p)
	old, err := u.current(p)
	if err != nil {
		return err
	} else if m.kind == kindHardLink {
		return u.unpackHardLink(p, m, &old)
	} else if err := u.decode(m); err != nil {
		return err
	}
	if m.isDir() {
		return u.unpackDir(p, m, &old)
	}
	// Of two members with one name the later counts, however alike they look.
	if !repeated {
		if done, err := u.reuse(&old, &m.metadata); done || err != nil {
			return err
		}
	}
	if u.tar.left <= maxHandedOver && !old.IsDir() {
		return u.handOver(p, m, &old)
	}
	return u.storeMember(p, m, &old, func(length int64) ([]byte, error) {
		return u.buffer[:length], u.readData(u.buffer[:length])
	})
}

func (u *unpacker) readData(dst []byte) error {
	if err := u.tar.readData(dst); err != nil {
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

func (u *unpacker) handOver(p place, m *member, old *volume.Attr) error {
	data := make([]byte, u.tar.left)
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
		u.settle(m.name, u.storeMember(p, m, old, func(length int64) (chunk []byte, _ error) {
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
func (u *unpacker) storeMember(p place, m *member, old *volume.Attr, take func(length int64) ([]byte, error)) (err error) {
	fill := func(c *content) error {
		for offset, length := range chunksOf(m.extents) {
			chunk, err := take(length)
			if err == nil {
				err = c.write(offset, chunk)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
	var id volume.ID
	if !old.IsDir() {
		id, err = u.store(p, &m.metadata, old, fill)
	} else if id, err = u.build(p.dir, &m.metadata, fill); err == nil {
		defer u.v.Release(id, 1)
		err = u.linkOrPostpone(id, p, m, old)
	}
	if err == nil {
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

func (u *unpacker) unpackDir(p place, m *member, old *volume.Attr) (err error) {
	u.dropPostponed(p)
	id := old.ID
	if !old.IsDir() {
		if id, err = u.makeDir(p, old, m.newFile()); err != nil {
			return err
		}
	}
	u.dirs[id] = &unpackedDir{m.name, m.metadata}
	return nil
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
	if whole && u.opts.Delete && !u.trailingData {
		u.deleteUnseen(u.top, ".")
	}
	for id, dir := range u.dirs {
		if u.stopped() {
			return
		}
		changed, err := u.finishDir(id, &dir.meta)
		if err == nil && id != u.top {
			u.countFile(changed)
		} else if !isGone(err) {
			u.settle(dir.path, err)
		}
	}
}

func (u *unpacker) deleteUnseen(dir volume.ID, dirPath string) {
	u.deleteUnless(dir, dirPath, func(e volume.Entry) bool {
		p := place{dir, e.Name}
		seen := u.hasSeen(p)
		if seen && e.Type == syscall.S_IFDIR && !u.spared[p] {
			u.deleteUnseen(e.ID, path.Join(dirPath, e.Name))
		}
		return seen
	})
}
