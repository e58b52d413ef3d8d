package blockstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
	"github.com/rdcfs/rdcfs/blockstore/internal/replica"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// IsRemote reports whether a name is the address of a remote, or a directory that is one.
func IsRemote(name string) bool {
	_, err := os.Lstat(filepath.Join(name, replica.MarkerName))
	return bucket.IsURL(name) || name != "" && err == nil
}

// CheckRemote returns the form in which a remote's address is kept, or says what is wrong with it.
func CheckRemote(address string) (string, error) {
	location, err := bucket.Parse(address)
	return cmp.Or(location.Dir, address), err
}

// RemoteOptions say how to read a remote. Of Options, only Logger, Password and Access count.
type RemoteOptions struct {
	Options
	// Cache is a directory in which to keep what is fetched, for the next time
	// too. If it is empty or in use, a temporary one serves.
	Cache string
	// CacheSize bounds the data in it. The journal and the index come on top.
	CacheSize int64
	// Bulk says that most of the data will be read, so that whole segments are fetched sooner.
	Bulk bool
}

// cacheName keeps a directory that OpenRemote has filled from passing for a store.
const cacheName = "cache"

// Path returns the directory of the store, or for a remote, of its cache.
func (s *Store) Path() string { return s.path }

// mirror marks a store whose directory only holds what has been fetched from a remote.
type mirror struct {
	*source
	cacheSize int64
	temporary bool
}

// source is the newest state of a remote, unlocked.
type source struct {
	address  string
	location bucket.Location
	remote   replica.Remote
	manifest *replica.Manifest
	secrets  segment.Secrets
}

func openSource(ctx context.Context, address string, opts Options) (*source, error) {
	location, err := bucket.Parse(address)
	if err != nil {
		return nil, err
	}
	src := &source{address: cmp.Or(location.Dir, address), location: location}
	if err := src.open(ctx, opts); err != nil {
		return nil, fmt.Errorf("%s: %w", address, err)
	}
	return src, nil
}

func (src *source) open(ctx context.Context, opts Options) error {
	patience := cmp.Or(opts.patience, defaultPatience)
	backend, err := src.location.Connect(bucket.Access(opts.Access))
	if err != nil {
		return err
	}
	src.remote.Client = bucket.Client{Backend: backend, Patience: patience.first}
	head, err := src.remote.Head(ctx, 0)
	if err != nil {
		return err
	} else if head.Number == 0 {
		return errors.New("no push to that place has finished, so there is no remote")
	}
	src.remote.Patience = patience.transfer
	stored, header, err := src.remote.Fetch(ctx, &head)
	if err == nil {
		err = src.unlock(header, opts.Password)
	}
	if err == nil {
		src.manifest, err = replica.Parse(stored, src.secrets.Keys)
	}
	if errors.Is(err, ErrDamaged) {
		return fmt.Errorf("%w: run 'rdcfs fsck --repair' on its store, or delete its object %s to go back to the push before", err, head.Name)
	} else if errors.Is(err, replica.ErrNewerFormat) {
		return fmt.Errorf("%w: %w", ErrNewerFormat, err)
	}
	return err
}

func (src *source) unlock(header replica.Header, password string) (err error) {
	h := home{id: header.Store, secrets: segment.Secrets{Seed: seedOf(header.Store)}}
	var rings []crypt.Ring
	if header.Keys != nil {
		ring, err := crypt.ParseRing(header.Keys)
		if err != nil {
			return fmt.Errorf("%w: its keys are unusable: %w", ErrDamaged, err)
		}
		rings = append(rings, ring)
	}
	_, err = h.unlockWith(rings, header.Keys != nil, password)
	src.secrets = h.secrets
	return err
}

// layOut makes a locked directory a store of the source's state, without its segments.
func (src *source) layOut(ctx context.Context, h *home, reuse bool) error {
	m := src.manifest
	h.id, h.secrets, h.ring = m.Store, src.secrets, m.Keys
	earlier, err := h.readMemory(src.location)
	if err != nil || reuse && earlier != nil && earlier.ID == m.ID {
		return err
	}
	// Without its memory, a directory in which this is cut off is not trusted again.
	if err := h.remotesDir().Remove(memoryName(src.location)); err != nil {
		return err
	}
	if !reuse || earlier == nil || earlier.Store != m.Store || earlier.Tenure != m.Tenure || earlier.Number > m.Number {
		if earlier, err = nil, os.RemoveAll(h.dir.Join("index")); err != nil {
			return err
		} else if err := h.clearSaltless(); err != nil {
			return err
		}
	}
	if err := src.remote.FetchJournal(ctx, m, earlier, h.journalDir()); err != nil {
		return fmt.Errorf("%s: %w", src.address, err)
	}
	err = journal.Vouch(h.journalDir(), h.secrets.Seed, m.Position)
	for _, name := range ringNames {
		if m.Keys != nil && err == nil {
			err = h.dir.WriteFile(name, m.Keys)
		}
	}
	for _, name := range []string{formatCopyName, formatName} {
		if err == nil {
			err = h.dir.WriteFile(name, []byte(h.format().text()))
		}
	}
	if err != nil {
		return err
	}
	return h.memoriseManifest(memoryName(src.location), m)
}

// clearSaltless deletes the segments of format 1, in which nothing tells one copy of a store from another.
func (h *home) clearSaltless() error {
	dir := h.dir.Sub("segments")
	onDisk, err := segment.List(dir)
	for i := 0; i < len(onDisk.Segments) && err == nil; i++ {
		var header []byte
		name := onDisk.Segments[i].String()
		if header, err = dir.ReadFile(name, segment.FileHeaderSize); err == nil && h.secrets.SaltIn(header).IsZero() {
			err = dir.Remove(name)
		}
	}
	return err
}

// OpenRemote opens the newest state of a remote for reading. It needs no write
// access there, and does not follow later pushes.
func OpenRemote(ctx context.Context, address string, opts RemoteOptions) (*Store, error) {
	src, err := openSource(ctx, address, opts.Options)
	if err != nil {
		return nil, err
	}
	if opts.Cache != "" {
		// Each store has its own, so that nothing of another is ever trusted.
		dir := filepath.Join(opts.Cache, src.manifest.Store+"-"+memoryName(src.location))
		s, err := src.openIn(ctx, dir, opts, false)
		if errors.Is(err, ErrDamaged) || errors.Is(err, ErrNeedsRepair) {
			// It may be the cache that is damaged.
			if err := os.RemoveAll(filepath.Join(dir, "remotes")); err != nil {
				return nil, err
			}
			s, err = src.openIn(ctx, dir, opts, false)
		}
		if !errors.Is(err, ErrInUse) {
			return s, src.blame(err)
		}
	}
	return src.openTemporarily(ctx, cmp.Or(opts.Cache, os.TempDir()), opts)
}

func (src *source) openTemporarily(ctx context.Context, parent string, opts RemoteOptions) (*Store, error) {
	dir, err := os.MkdirTemp(parent, "rdcfs-remote-")
	if err != nil {
		return nil, err
	}
	s, err := src.openIn(ctx, dir, opts, true)
	if err != nil {
		return nil, errors.Join(src.blame(err), os.RemoveAll(dir))
	}
	return s, nil
}

// blame keeps damage to a remote's journal from passing for that of a store.
func (src *source) blame(err error) error {
	if errors.Is(err, ErrNeedsRepair) {
		return fmt.Errorf("%s: %w: the remote's journal fails its checks: run 'rdcfs fsck --repair' on its store", src.address, ErrDamaged)
	}
	return err
}

func (src *source) openIn(ctx context.Context, dir string, opts RemoteOptions, temporary bool) (*Store, error) {
	s := newStore(Options{ReadOnly: true, Logger: opts.Logger, Access: opts.Access, patience: opts.patience})
	s.mirror, s.fetcher.bulk = &mirror{src, opts.CacheSize, temporary}, opts.Bulk
	if err := s.lockDir(dir, Options{Create: true}); err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	return s.start(func() (bool, error) {
		s.id, s.secrets = src.manifest.Store, src.secrets
		if _, marked, err := s.dir.Size(cacheName); err != nil {
			return false, err
		} else if !marked {
			if err := s.dir.WriteFile(cacheName, nil); err != nil {
				return false, err
			}
		}
		if seen, _ := s.readMemory(src.location); seen != nil && seen.Number > src.manifest.Number {
			s.log.Warn("the remote has gone back to an earlier push than was read here before", "then", seen.Number, "now", src.manifest.Number)
		}
		if err := src.layOut(ctx, &s.home, true); err != nil {
			return false, err
		}
		return s.recover(false)
	})
}

// settleMirror ties a store that has just been laid out to its source.
func (r *recovery) settleMirror() error {
	src := r.mirror.source
	if r.last != src.manifest.Position || r.journalDamage != nil {
		return fmt.Errorf("%w: %w", ErrNeedsRepair, cmp.Or(r.journalDamage, journal.ErrParted))
	}
	r.link.address, r.link.backend, r.link.confirmed = src.address, src.remote.Backend, src.manifest
	onDisk, err := segment.List(r.segmentDir())
	for i := 0; i < len(onDisk.Unfinished) && err == nil; i++ {
		err = r.segmentDir().Remove(onDisk.Unfinished[i])
	}
	for i := 0; i < len(onDisk.Segments) && err == nil; i++ {
		id := onDisk.Segments[i]
		info, infoErr := r.segmentInfo(id)
		size, _, sizeErr := r.segmentDir().Size(id.String())
		salt, saltErr := r.saltOnDisk(id)
		stale := info.live == 0 || size != int64(info.length()) || salt != info.salt
		if err = cmp.Or(infoErr, sizeErr, saltErr); err == nil && !stale && !r.readOnly {
			// A clone gives the remote up, so it takes nothing on trust from an earlier try.
			var image []byte
			image, err = r.segmentDir().ReadFile(id.String(), info.length())
			stale = !r.secrets.Intact(image, info.salt)
		}
		if err == nil && stale {
			err = r.segments.Remove(id)
		}
	}
	if err != nil || !r.readOnly {
		return err
	}
	// The next opening then has nothing to replay.
	if status := r.index.Status(); !r.mirror.temporary && status.Applied != r.last && r.space.roomToFlush(r.indexDir(), status.ActiveBytes) {
		r.index.Freeze(r.last)
		if err := r.index.Flush(); err != nil {
			return err
		}
	}
	r.measureMetadata()
	return r.shelf.trim(r.life)
}
