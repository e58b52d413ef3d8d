package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/mounts"
	"github.com/rdcfs/rdcfs/fs/internal/rights"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// homeDir needs no $HOME, which a mount at boot lacks.
func homeDir() string {
	if account, err := user.Current(); os.Getenv("HOME") == "" && err == nil {
		return account.HomeDir
	}
	return os.Getenv("HOME")
}

// accessFor leaves the caller's own files out for another user's store, whose
// owner chooses the remote and may run its daemon.
func accessFor(store string) blockstore.Access {
	if st := (unix.Stat_t{}); unix.Stat(store, &st) == nil && int(st.Uid) != os.Getuid() && !blockstore.IsRemote(store) {
		return blockstore.AccessFromEnvironment("")
	}
	return blockstore.AccessFromEnvironment(homeDir())
}

const (
	defaultCacheSize = 1 << 30
	cacheDirName     = "rdcfs"
)

// defaultCache returns nothing if the user has no place for one.
func defaultCache() string {
	dir := filepath.Join(cmp.Or(os.Getenv("XDG_CACHE_HOME"), filepath.Join(homeDir(), ".cache")), cacheDirName)
	if !filepath.IsAbs(dir) || os.MkdirAll(dir, 0o700) != nil {
		return ""
	}
	// Root may have been left with another user's $HOME.
	if st := (unix.Stat_t{}); unix.Lstat(dir, &st) != nil || int(st.Uid) != os.Geteuid() || unix.Access(dir, unix.W_OK) != nil {
		return ""
	}
	return dir
}

var errRemoteIsReadOnly = errors.New("a remote can only be read: use its store, or make one with 'rdcfs clone'")

func openRemote(ctx context.Context, remote string, opts blockstore.RemoteOptions) (store *blockstore.Store, err error) {
	opts.Access = accessFor(remote)
	err = unlock(ctx, remote, func(password string) (err error) {
		opts.Password = password
		store, err = blockstore.OpenRemote(ctx, remote, opts)
		return err
	})
	return store, err
}

// openRemote reads a remote in this process. A check takes nothing from the cache.
func (j *job) openRemote(a access) (err error) {
	if a.write {
		return fmt.Errorf("%s: %w", j.storePath, errRemoteIsReadOnly)
	}
	opts := blockstore.RemoteOptions{Bulk: true}
	if !a.storeOnly {
		opts.Cache, opts.CacheSize = defaultCache(), defaultCacheSize
	}
	if j.store, err = openRemote(j.ctx, j.storePath, opts); err != nil {
		return err
	}
	if j.visit = rights.Here(j.store.Path()); !a.storeOnly {
		j.volume, err = volume.Over(j.store, volume.Options{ReadOnly: true})
	}
	return err
}

// openRemote has the directory of the cache stand in for the store, so commands find the daemon there.
func (d *daemon) openRemote(ctx context.Context, opts MountOptions) error {
	remote := blockstore.RemoteOptions{CacheSize: cmp.Or(opts.CacheSize, defaultCacheSize)}
	if remote.Logger, remote.Cache = d.log, opts.Cache; opts.Cache == "" {
		remote.Cache = defaultCache()
	} else if err := d.checkCache(&remote.Cache); err != nil {
		return err
	}
	store, err := openRemote(ctx, d.store, remote)
	if err != nil {
		return err
	}
	d.store, d.visit = store.Path(), rights.Here(store.Path())
	d.volume, err = volume.Over(store, volume.Options{ReadOnly: true, Logger: d.log})
	return err
}

func (d *daemon) checkCache(cache *string) (err error) {
	if *cache, err = mounts.Canonical(*cache); err == nil && mounts.Locate(*cache).Within(d.mountpoint) {
		return fmt.Errorf("the cache %s would lie inside the mountpoint: choose another directory", *cache)
	}
	return err
}

// RemoteStatus says how far behind a volume's remote is.
type RemoteStatus struct {
	Remote string `json:"remote"`
	// Pushed is the moment that the remote holds. It is zero before the first push.
	Pushed time.Time `json:"pushed,omitzero"`
	// BehindSince is zero unless the volume has changed since.
	BehindSince time.Time `json:"behind_since,omitzero"`
	// BehindBytes is the stored data that the remote lacks.
	BehindBytes int64 `json:"behind_bytes"`
	// RemoteOnlyBytes is the stored data that the disk lacks.
	RemoteOnlyBytes int64 `json:"remote_only_bytes"`
	// LastError is empty if the last push succeeded.
	LastError string `json:"last_error"`
}

func remoteStatusOf(store *blockstore.Store) (*RemoteStatus, error) {
	s := store.RemoteStatus()
	if s.Remote == "" {
		return nil, nil
	}
	away, err := store.AwayBytes()
	return &RemoteStatus{s.Remote, s.Pushed, s.BehindSince, s.BehindBytes, away, s.LastError}, err
}

var fetchOperation = define("fetch", func(j *job, access blockstore.Access) (nothing, error) {
	j.store.UseAccess(access)
	return false, j.store.Fetch(j.ctx, j.progressInBytes)
})

// Fetch brings back from a volume's remote what the disk lacks, as far as the
// setting keep-local allows, and drops what is more than that.
func Fetch(ctx context.Context, volume string, w Watcher) error {
	store, err := findStore(volume, toChange)
	if err == nil {
		_, err = fetchOperation.callStore(ctx, store, request{access: writing.access, watcher: w}, accessFor(store))
	}
	return err
}
