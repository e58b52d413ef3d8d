package bucket

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// directory keeps each object in a file. One that was cut off is left under
// another name, and lists as an object that nothing names.
type directory string

func (d directory) path(name string) string { return filepath.Join(string(d), name) }

var errNoDirectory = fmt.Errorf("%w: is its disk mounted?", ErrNoBucket)

// explain tells a missing object from a disk that has been unplugged.
func (d directory) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, fs.ErrNotExist):
		if _, statErr := os.Stat(string(d)); statErr != nil {
			return errNoDirectory
		}
		return ErrNoObject
	case errors.Is(err, syscall.EIO), errors.Is(err, syscall.ESTALE), errors.Is(err, syscall.EMFILE),
		errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		return err
	}
	// Not wrapped, since its errno says nothing of the store's own disk.
	return fmt.Errorf("%w: %s", ErrRefused, err.Error())
}

// Make leaves out the parents. If those are missing, a disk is probably not mounted.
func (d directory) Make(context.Context) error { return d.explain(disk.Dir{Path: string(d)}.Make()) }

func (d directory) Put(ctx context.Context, name string, upload Upload) error {
	parent := disk.Dir{Path: string(d)}
	for part := range strings.SplitSeq(path.Dir(name), "/") {
		if part != "." {
			parent = parent.Sub(part)
			if err := parent.Make(); err != nil {
				return d.explain(err)
			}
		}
	}
	temp := d.path(name) + "." + rand.Text()[:8] + disk.TempSuffix
	file, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return d.explain(err)
	}
	if err = errors.Join(fill(file, upload.Body), file.Close()); err == nil {
		err = ctx.Err() // a try that was given up must not take effect long after
	}
	if err == nil && upload.OnlyIfAbsent {
		err = renameIfAbsent(temp, d.path(name))
	} else if err == nil {
		err = os.Rename(temp, d.path(name))
	}
	if err == nil {
		return d.explain(parent.Sync())
	}
	_ = os.Remove(temp) // if it stays, it is swept
	if errors.Is(err, fs.ErrExist) {
		return ErrExists
	} else if errors.Is(err, ErrUnconditional) {
		return err
	}
	return d.explain(err)
}

func fill(file *os.File, body io.Reader) error {
	if _, err := io.CopyBuffer(struct{ io.Writer }{file}, body, make([]byte, 256<<10)); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return err
	}
	// Whoever reads it back then reads the disk. This is only advice.
	_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED)
	return nil
}

func renameIfAbsent(from, to string) error {
	err := unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
	if !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENOSYS) {
		return err
	}
	if err = os.Link(from, to); errors.Is(err, unix.EPERM) || errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.ENOSYS) {
		return ErrUnconditional
	} else if err != nil {
		return err
	}
	return os.Remove(from)
}

// isEmpty is true of a mountpoint without its disk, which has lost nothing.
func (d directory) isEmpty() bool {
	entries, err := os.ReadDir(string(d))
	return err == nil && len(entries) == 0
}

func (d directory) Get(_ context.Context, name string, offset int64, buf []byte) (int, error) {
	file, err := os.Open(d.path(name))
	if errors.Is(err, fs.ErrNotExist) && d.isEmpty() {
		return 0, errNoDirectory
	} else if err != nil {
		return 0, d.explain(err)
	}
	n, err := file.ReadAt(buf, offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return n, d.explain(errors.Join(err, file.Close()))
}

func (d directory) List(ctx context.Context, prefix, after string) (page []Object, err error) {
	if _, err := os.Stat(string(d)); err != nil {
		return nil, d.explain(err)
	}
	err = d.list(ctx, "", prefix, after, &page)
	return page, d.explain(err)
}

func (d directory) list(ctx context.Context, dir, prefix, after string, page *[]Object) error {
	entries, err := os.ReadDir(d.path(dir))
	if err != nil {
		return err
	}
	nameOf := func(e fs.DirEntry) string {
		if e.IsDir() {
			return dir + e.Name() + "/"
		}
		return dir + e.Name()
	}
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(nameOf(a), nameOf(b)) })
	for _, e := range entries {
		noteProgress(ctx)
		switch name := nameOf(e); {
		case len(*page) == pageSize || name == "lost+found/":
		case e.IsDir():
			wanted := strings.HasPrefix(name, prefix) || strings.HasPrefix(prefix, name)
			if wanted && (name > after || strings.HasPrefix(after, name)) {
				err = d.list(ctx, name, prefix, after, page)
			}
		case strings.HasPrefix(name, prefix) && name > after:
			var info fs.FileInfo
			if info, err = e.Info(); err == nil {
				*page = append(*page, Object{Name: name, Size: info.Size(), Time: info.ModTime()})
			}
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func (d directory) Delete(_ context.Context, name string) error {
	if err := d.explain(os.Remove(d.path(name))); !errors.Is(err, ErrNoObject) {
		return err
	}
	return nil
}
