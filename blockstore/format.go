package blockstore

// The format file is four lines of text:
//
//	rdcfs store format 2
//	id <32 hex digits>
//	features <"encrypted", or nothing>
//	checksum <CRC-32C of the lines above>

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
	"github.com/rdcfs/rdcfs/blockstore/internal/replica"
)

// FormatVersion is the version of the on-disk format that this package writes.
const FormatVersion = 2

const (
	formatName     = "format"
	formatCopyName = "format.copy"
	maxFormatSize  = 4096
)

type format struct {
	version   int
	id        string
	encrypted bool
}

func (f format) text() string {
	features := ""
	if f.encrypted {
		features = " encrypted"
	}
	text := fmt.Sprintf("rdcfs store format %d\nid %s\nfeatures%s\n", f.version, f.id, features)
	return fmt.Sprintf("%schecksum %08x\n", text, disk.Seed(0).Sum([]byte(text)))
}

var errFormatDamaged = disk.Damagef("it fails its checksum")

func parseFormat(text string) (f format, err error) {
	if _, err := fmt.Sscanf(text, "rdcfs store format %d\n", &f.version); err == nil && f.version > FormatVersion {
		return f, fmt.Errorf("%w: it has format %d and this program reads format %d, so upgrade rdcfs",
			ErrNewerFormat, f.version, FormatVersion)
	}
	if lines := strings.Split(text, "\n"); len(lines) == 5 && f.version > 0 {
		features := strings.TrimPrefix(lines[2], "features")
		f.id, f.encrypted = strings.TrimPrefix(lines[1], "id "), features == " encrypted"
		body := strings.Join(lines[:3], "\n") + "\n"
		if text == f.text() {
			return f, nil
		} else if strings.HasPrefix(features, " ") && lines[3] == fmt.Sprintf("checksum %08x", disk.Seed(0).Sum([]byte(body))) {
			return f, fmt.Errorf("%w: it uses the features %q, so upgrade rdcfs", ErrNewerFormat, features[1:])
		}
	}
	return f, errFormatDamaged
}

func (h *home) readFormat(name string) (format, error) {
	text, err := h.dir.ReadFile(name, maxFormatSize)
	if err != nil {
		return format{}, err
	}
	f, err := parseFormat(string(text))
	if errors.Is(err, ErrNewerFormat) {
		// A flipped bit can raise the version too, but leaves the checksum as it was.
		_, rest, _ := strings.Cut(string(text), "\n")
		for version := 1; version <= FormatVersion; version++ {
			if _, oldErr := parseFormat(fmt.Sprintf("rdcfs store format %d\n%s", version, rest)); oldErr == nil {
				return f, errFormatDamaged
			}
		}
	}
	return f, err
}

func (h *home) format() format {
	return format{version: FormatVersion, id: h.id, encrypted: h.secrets.Keys != nil}
}

// loadFormat learns who the store is, unlocks it, and returns its version. Unless
// it makes the store, it changes nothing.
func (h *home) loadFormat(opts Options) (version int, err error) {
	names, err := h.dir.Names()
	if err != nil {
		return 0, err
	}
	switch {
	case slices.Contains(names, cloningName):
		return 0, errCloning
	case slices.Contains(names, cacheName) && slices.Contains(names, "remotes"):
		return 0, errors.New("it is the cache of a remote, which is not mounted: name the remote itself")
	case slices.Contains(names, replica.MarkerName):
		return 0, fmt.Errorf("%w, but a remote, which can only be read: 'rdcfs clone' makes a store of it", ErrNotStore)
	case opts.Create && !opts.ReadOnly && isBlank(names):
		return FormatVersion, h.create(opts)
	}
	f, err := h.identify()
	if err == nil {
		_, err = h.unlock(f.encrypted, opts.Password)
	}
	return f.version, err
}

func (h *home) identify() (format, error) {
	f, err := h.readFormat(formatName)
	if errors.Is(err, ErrNewerFormat) {
		return f, err
	} else if err != nil {
		var copyErr error
		if f, copyErr = h.readFormat(formatCopyName); copyErr != nil {
			names, listErr := h.dir.Names()
			return f, cmp.Or(listErr, unusableFormat(names, err, copyErr))
		}
	}
	h.id, h.secrets.Seed = f.id, seedOf(f.id)
	return f, nil
}

func unusableFormat(names []string, err, copyErr error) error {
	switch {
	case errors.Is(copyErr, ErrNewerFormat):
		return copyErr
	case !slices.Contains(names, "journal") && !errors.Is(err, fs.ErrPermission):
		return ErrNotStore
	case !errors.Is(err, ErrDamaged) && !errors.Is(err, fs.ErrNotExist):
		return err
	case slices.Contains(names, reserveName):
		return disk.Damagef("both %s and %s are unusable: %v", formatName, formatCopyName, err)
	}
	return ErrNotStore
}

// upgrade takes one step: once the format file says so, older programs keep off.
// What they wrote stays readable where it lies.
func (s *Store) upgrade(version int) error {
	if version == FormatVersion {
		return nil
	}
	err := s.space.retryWithReserve(0, func() error { return s.dir.WriteFile(formatName, []byte(s.format().text())) })
	if err != nil {
		return fmt.Errorf("upgrading the store to format %d: %w", FormatVersion, err)
	}
	s.upgraded = true
	s.log.Info("upgraded the store, which older releases now refuse", "from", version, "to", FormatVersion)
	return nil
}

// Upgraded reports whether Open has brought the store from an older format to FormatVersion.
func (s *Store) Upgraded() bool { return s.upgraded }

// checkIdentity compares the two copies of the format file, and of the keys, with what they should say.
func (s *Store) checkIdentity(repair bool) []Finding {
	var found []Finding
	for _, name := range []string{formatName, formatCopyName} {
		f, err := s.readFormat(name)
		if err == nil && f == s.format() {
			continue
		}
		repaired := repair && s.dir.WriteFile(name, []byte(s.format().text())) == nil
		if f.version = FormatVersion; err != nil || f != s.format() {
			found = append(found, Finding{Problem: name + " is missing or damaged", Repaired: repaired})
		}
	}
	return append(found, s.checkRings(repair)...)
}

func seedOf(id string) disk.Seed { return disk.Seed(disk.Seed(0).Sum([]byte(id))) }

// creatingName marks a directory whose store is not finished, and holds nothing.
const creatingName = "creating"

// isBlank reports whether a directory with these names may become a store.
func isBlank(names []string) bool {
	if slices.Contains(names, creatingName) && !slices.Contains(names, formatName) {
		names = slices.DeleteFunc(slices.Clone(names), func(name string) bool {
			return name == creatingName || name == "journal" || strings.HasPrefix(name, formatName+".") ||
				strings.HasPrefix(name, ringName)
		})
	}
	return len(names) == 0 || slices.Equal(names, []string{"lost+found"})
}

// makePrivate closes a new store's directory to others, and makes its name durable, as far as it is allowed to.
func (h *home) makePrivate() error {
	for _, err := range []error{os.Chmod(h.dir.Path, 0o700), disk.Dir{Path: h.dir.Path + "/.."}.Sync()} {
		if err != nil && !errors.Is(err, fs.ErrPermission) {
			return err
		}
	}
	return nil
}

func (h *home) create(opts Options) error {
	marker, err := h.dir.Create(creatingName)
	if err != nil {
		return err
	}
	if err := marker.Close(); err != nil {
		return err
	} else if err := h.dir.Sync(); err != nil {
		return err
	} else if err := h.makePrivate(); err != nil {
		return err
	}
	h.id = fmt.Sprintf("%x", [16]byte(crypt.NewSalt()))
	h.secrets.Seed = seedOf(h.id)
	if opts.Password == "" {
		if err = h.dir.Remove(ringName); err == nil {
			err = h.dir.Remove(ringCopyName)
		}
	} else {
		h.secrets.Keys = crypt.NewKeys(h.id)
		err = h.writeRing(crypt.Ring{Slots: []crypt.Slot{h.secrets.Keys.Wrap(opts.Password, cmp.Or(opts.keyCost, crypt.DefaultCost))}})
	}
	if err != nil {
		return err
	}
	j, err := journal.Open(h.journalDir(), h.secrets.Seed, h.secrets.Keys)
	if err != nil {
		return err
	}
	if err := j.WriteCheckpoint(journal.Position{}, func(func(entry.Entry, error) bool) {}); err != nil {
		return err
	}
	for _, name := range []string{formatCopyName, formatName} {
		if err := h.dir.WriteFile(name, []byte(h.format().text())); err != nil {
			return err
		}
	}
	return nil
}
