package rights

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// Purpose says what a store is entered for.
type Purpose struct {
	Write, Create bool
	// KeepUser forbids a change of user, even after AllowSwitching.
	KeepUser bool
}

// Visit lasts while a store is open.
type Visit struct {
	// Path is where to open the store.
	Path string

	store  string
	dir    *os.File // nil unless the process is root's
	owner  uint32
	acting bool
}

// ErrOwnersRights matches the errors that say how root must use another user's store.
var ErrOwnersRights = errors.New("root uses a store with its owner's rights")

// Here is the visit to a directory that the process has made for itself.
func Here(dir string) *Visit { return &Visit{Path: dir, store: dir} }

// begin gives the process the rights with which it may open a store. Root takes
// the owner's; if it may not switch, it may only read another user's store.
func begin(store string, p Purpose) (*Visit, error) {
	v := &Visit{Path: store, store: store}
	if !IsRoot() {
		return v, nil
	}
	if p.Create && p.Write {
		if err := os.MkdirAll(store, 0o700); err != nil {
			return nil, fmt.Errorf("%s: %w", store, err)
		}
	}
	var err error
	if v.dir, err = os.OpenFile(store, unix.O_PATH|unix.O_DIRECTORY, 0); err != nil {
		return nil, fmt.Errorf("%s: %w", store, errors.Unwrap(err))
	}
	if err := v.enter(p); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", store, err), v.dir.Close())
	}
	return v, nil
}

func (v *Visit) enter(p Purpose) error {
	var st unix.Stat_t
	if err := unix.Fstat(int(v.dir.Fd()), &st); err != nil {
		return err
	}
	v.owner = st.Uid
	if process.maySwitch.Load() && !p.KeepUser {
		if err := actFor(&st); err != nil {
			return err
		}
		v.acting = true
	} else if p.Write && !v.MayWrite() {
		return fmt.Errorf("%w: %w: run this as user %d", fs.ErrPermission, ErrOwnersRights, v.owner)
	}
	// Root must get the very directory that it looked at, and the owner may have no way to it.
	if v.owner == 0 && !onlyRootMoves(v.store) || v.owner != 0 && unix.Faccessat(unix.AT_FDCWD, v.store, unix.X_OK, unix.AT_EACCESS) != nil {
		if pinned := fmt.Sprintf("/proc/self/fd/%d", v.dir.Fd()); unix.Stat(pinned, &st) == nil {
			v.Path = pinned
		}
	}
	return nil
}

// onlyRootMoves reports whether no other user can make a path lead elsewhere.
func onlyRootMoves(path string) bool {
	path, err := filepath.Abs(path)
	if err != nil {
		return false
	}
	if parent := filepath.Dir(path); parent != path && !onlyRootMoves(parent) {
		return false
	}
	var st unix.Stat_t
	return unix.Lstat(path, &st) == nil && st.Uid == 0 && (st.Mode&0o022 == 0 || st.Mode&unix.S_ISVTX != 0)
}

// MayWrite reports whether the process has no more rights in the store than its owner.
func (v *Visit) MayWrite() bool { return v.acting || v.owner == 0 }

// Leave gives the process its own rights back. The store must be closed.
func (v *Visit) Leave() (err error) {
	if v.acting {
		err = stopActing()
	}
	if v.dir != nil {
		err = errors.Join(err, v.dir.Close())
	}
	return err
}

// renamed is an error that calls the store by its own path.
type renamed struct {
	error
	message string
}

func (e renamed) Error() string { return e.message }
func (e renamed) Unwrap() error { return e.error }

// Rename puts the store's own path into an error that has Path.
func (v *Visit) Rename(err error) error {
	if err == nil || v.Path == v.store || !strings.Contains(err.Error(), v.Path) {
		return err
	}
	return renamed{err, strings.ReplaceAll(err.Error(), v.Path, v.store)}
}

// Open runs open on the store within a visit, which lasts only if that succeeds.
func Open(store string, p Purpose, open func(path string) error) (*Visit, error) {
	v, err := begin(store, p)
	if err != nil {
		return nil, err
	}
	if err = v.Rename(open(v.Path)); err == nil {
		return v, nil
	}
	if errors.Is(err, fs.ErrPermission) && v.acting && v.owner != 0 {
		err = fmt.Errorf("%w: %w: if it has files of root's, and you trust user %d with them, run 'chown -hR %[3]d %s'",
			err, ErrOwnersRights, v.owner, store)
	}
	if leaveErr := v.Leave(); leaveErr != nil {
		err = errors.Join(err, leaveErr)
	}
	return nil, err
}
