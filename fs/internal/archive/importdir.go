package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/treepath"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// ImportDir copies the contents of an open directory to dest, a path in the
// volume, which gets the directory's attributes. Files that fail are counted
// in the result, and are no error.
func ImportDir(ctx context.Context, v *volume.Volume, source *os.File, dest string, opts ImportOptions) (ImportResult, error) {
	return runImport(ctx, v, opts, func(im *importer) error {
		w := &walker{
			importer: im, hostPath: source.Name(), buffer: make([]byte, max(maxXattrList, maxXattrValue)),
			excluded: map[hostID]bool{}, linked: map[linkKey]*linkGroup{},
		}
		for _, name := range opts.Exclude {
			var st unix.Stat_t
			if _, err := uninterrupted(w.host, func() (int, error) { return 0, unix.Stat(name, &st) }); err == nil {
				w.excluded[hostIDOf(&st)] = true
			} else if !errors.Is(err, os.ErrNotExist) && !errors.Is(err, os.ErrPermission) {
				return &os.PathError{Op: "exclude", Path: name, Err: err}
			}
		}
		top, names, err := w.openDir(int(source.Fd()), ".", treepath.Top(""))
		if err != nil {
			return fmt.Errorf("%s: %w", source.Name(), err)
		}
		if top.id, err = im.makeDest(dest); err != nil {
			closeInput(top.fd)
			return err
		}
		if opts.Delete && !opts.AllowEmpty && (len(names) == 0 || slices.Equal(names, []string{"lost+found"})) {
			im.warnEmpty()
		}
		if opts.Measured != nil {
			defer w.measureAside(int(source.Fd()))()
		}
		w.walk(top, names)
		return nil
	})
}

// walker goes through the directories in one goroutine, and hands all other
// files to the workers.
type walker struct {
	*importer
	hostPath string
	excluded map[hostID]bool
	buffer   []byte
	linked   map[linkKey]*linkGroup
}

// sourceDir is an open directory of the source.
type sourceDir struct {
	fd     int
	path   *treepath.Path
	device uint64
	meta   metadata
	id     volume.ID
	fresh  bool // this import made it, so there is nothing in it to look up
	users  atomic.Int64
}

// linkKey has more than the inode's number, which a new file may get meanwhile.
type linkKey struct {
	hostID
	size  int64
	mtime unix.Timespec
}

// linkGroup is a source file with several names.
type linkGroup struct {
	namesLeft uint32 // belongs to the walker, as turn does
	// turn is closed when the latest name is done. Names go in order, so that
	// the same one gets to keep the inode every time.
	turn chan struct{}
	id   volume.ID // 0 until one of the names is in the volume
}

// spell names a path of the source for a message.
func spell(p *treepath.Path) string { return cmp.Or(p.String(), ".") }

var errExcluded = errors.New("it is the volume's own store or mountpoint")

func (w *walker) excludes(st *unix.Stat_t) bool {
	id := hostIDOf(st)
	return w.excluded[id] || w.opts.ExcludeDevice != nil && w.opts.ExcludeDevice(id.device)
}

func (w *walker) openDir(parent int, name string, dirPath *treepath.Path) (dir *sourceDir, names []string, err error) {
	dir = &sourceDir{path: dirPath}
	if dir.fd, err = w.host.openAt(parent, name, unix.O_DIRECTORY); err != nil {
		return nil, nil, blameSource(err)
	}
	var st unix.Stat_t
	if dir.meta, st, err = w.host.describeOpen(dir.fd, w.buffer); err == nil && w.excludes(&st) {
		err = errExcluded
	}
	if err == nil {
		names, err = w.host.listNames(dir.fd, w.buffer)
	}
	if err == nil {
		err = w.prepare(spell(dirPath), &dir.meta)
	}
	if err != nil {
		closeInput(dir.fd)
		return nil, nil, blameSource(err)
	}
	dir.device = hostIDOf(&st).device
	return dir, names, nil
}

func (w *walker) walk(dir *sourceDir, names []string) {
	dir.users.Add(1)
	defer w.leave(dir)
	if w.opts.Delete && !dir.fresh {
		w.deleteUnless(dir.id, dir.path, func(e volume.Entry) bool {
			_, found := slices.BinarySearch(names, e.Name)
			return found
		})
	}
	for _, name := range names {
		if w.stopped() {
			return
		}
		w.settleEntry(dir, name, w.visit(dir, name))
	}
}

// leave ends one use of a directory. The last one sets its attributes.
func (w *walker) leave(dir *sourceDir) {
	if dir.users.Add(-1) > 0 {
		return
	}
	closeInput(dir.fd)
	if w.stopped() {
		return
	}
	changed, err := w.finishDir(dir.id, &dir.meta)
	if err != nil {
		w.settle(spell(dir.path), err)
	} else if !dir.path.IsTop() {
		w.countDir(dir.id, dir.fresh, changed)
	}
}

func (w *walker) settleEntry(dir *sourceDir, name string, err error) {
	switch {
	case err == nil:
	case errors.Is(err, errExcluded):
		w.skip(dir.path.Join(name).String(), errExcluded.Error())
	case errors.As(err, new(sourceError)) && errors.Is(err, os.ErrNotExist):
		w.skip(dir.path.Join(name).String(), "it vanished during the import")
	default:
		w.settle(dir.path.Join(name).String(), err)
	}
}

func (w *walker) visit(dir *sourceDir, name string) error {
	st, err := w.host.statAt(dir.fd, name)
	isDir := st.Mode&unix.S_IFMT == unix.S_IFDIR
	switch {
	// What cannot even be looked at may be why it was excluded.
	case w.omits(place{dir.id, name}, isDir || err != nil):
		return nil
	case err != nil:
		return blameSource(err)
	case w.excludes(&st):
		return errExcluded
	case volume.IsReserved(dir.id, name):
		return errReserved
	case isDir && w.opts.OneFileSystem && hostIDOf(&st).device != dir.device:
		return w.standInFor(dir, name, &st)
	case isDir:
		return w.descend(dir, name)
	}
	group := w.groupOf(&st)
	var before, mine chan struct{}
	if group != nil {
		before, mine = group.turn, make(chan struct{})
		group.turn = mine
	}
	dir.users.Add(1)
	w.submit(func(buffer []byte) {
		defer w.leave(dir)
		if mine != nil {
			defer close(mine)
		}
		if before != nil {
			<-before
		}
		if !w.stopped() {
			w.settleEntry(dir, name, w.importName(dir, name, &st, group, buffer))
		}
	})
	return nil
}

func (w *walker) earlier(dir *sourceDir, name string) (volume.Attr, error) {
	if dir.fresh {
		return volume.Attr{}, nil
	}
	return w.lookup(place{dir.id, name})
}

func (w *walker) descend(parent *sourceDir, name string) error {
	dir, names, err := w.openDir(parent.fd, name, parent.path.Join(name))
	if err != nil {
		return err
	}
	old, err := w.earlier(parent, name)
	if dir.id, dir.fresh = old.ID, !old.IsDir(); err == nil && dir.fresh {
		dir.id, err = w.makeDir(place{parent.id, name}, &old, dir.meta.newFile())
	}
	if err != nil {
		closeInput(dir.fd)
		return err
	}
	w.walk(dir, names)
	return nil
}

// standInFor makes an empty directory for a mountpoint, unless the volume has one there.
func (w *walker) standInFor(parent *sourceDir, name string, st *unix.Stat_t) error {
	old, err := w.earlier(parent, name)
	if err != nil {
		return err
	} else if old.IsDir() {
		w.countFile(false)
		return nil
	}
	m := metadataOf(st)
	id, err := w.makeDir(place{parent.id, name}, &old, m.newFile())
	if err == nil {
		_, err = w.finishDir(id, &m)
	}
	if err == nil {
		w.countFile(true)
	}
	return err
}

// groupOf returns nil for a file with one name.
func (w *walker) groupOf(st *unix.Stat_t) *linkGroup {
	if st.Nlink < 2 {
		return nil
	}
	key := linkKey{hostIDOf(st), st.Size, st.Mtim}
	group := w.linked[key]
	if group == nil {
		group = &linkGroup{namesLeft: metadataOf(st).links}
		w.linked[key] = group
	}
	if group.namesLeft--; group.namesLeft == 0 {
		delete(w.linked, key)
	}
	return group
}

// importName imports anything but a directory. It runs in a worker.
func (w *walker) importName(dir *sourceDir, name string, st *unix.Stat_t, group *linkGroup, buffer []byte) error {
	old, err := w.earlier(dir, name)
	if err != nil {
		return err
	} else if group == nil {
		_, err := w.importFile(dir, name, st, &old, buffer)
		return err
	}
	if group.id != 0 {
		if err := w.link(group.id, place{dir.id, name}, &old); !cannotLink(err) {
			w.cover(metadataOf(st).size)
			return err
		}
	}
	id, err := w.importFile(dir, name, st, &old, buffer)
	if err == nil {
		group.id = id
	}
	return err
}

func (w *walker) importFile(dir *sourceDir, name string, st *unix.Stat_t, old *volume.Attr, buffer []byte) (volume.ID, error) {
	p, filePath := place{dir.id, name}, dir.path.Join(name).String()
	if st.Mode&unix.S_IFMT == unix.S_IFREG {
		fd, err := w.host.openAt(dir.fd, name, 0)
		if err != nil {
			return 0, blameSource(err)
		}
		defer closeInput(fd)
		return w.importOpen(p, filePath, fd, old, buffer)
	}
	m, err := w.host.describeSpecial(dir.fd, name, path.Join(w.hostPath, filePath), st, buffer)
	if err != nil {
		return 0, blameSource(err)
	} else if err := w.prepare(filePath, &m); err != nil {
		return 0, err
	}
	return w.update(p, &m, old, nil)
}
