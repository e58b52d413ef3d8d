package blockstore

// The format file is four lines of text:
//
//	rdcfs store format 1
//	id <32 hex digits>
//	features <names, none so far>
//	checksum <CRC-32C of the lines above>

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/entry"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
)

// FormatVersion is the version of the on-disk format that this package writes.
const FormatVersion = 1

const (
	formatName     = "format"
	formatCopyName = "format.copy"
	maxFormatSize  = 4096
)

func formatText(id, features string) string {
	text := fmt.Sprintf("rdcfs store format %d\nid %s\nfeatures%s\n", FormatVersion, id, features)
	return fmt.Sprintf("%schecksum %08x\n", text, disk.Seed(0).Sum([]byte(text)))
}

func parseFormat(text string) (id string, err error) {
	var version int
	if _, err := fmt.Sscanf(text, "rdcfs store format %d\n", &version); err == nil && version > FormatVersion {
		return "", fmt.Errorf("%w: it has format %d and this program reads format %d, so upgrade rdcfs",
			ErrNewerFormat, version, FormatVersion)
	}
	if lines := strings.Split(text, "\n"); len(lines) == 5 {
		id, features := strings.TrimPrefix(lines[1], "id "), strings.TrimPrefix(lines[2], "features")
		if strings.HasPrefix(features, " ") {
			return "", fmt.Errorf("%w: it uses the features %q, so upgrade rdcfs", ErrNewerFormat, features[1:])
		} else if features == "" && text == formatText(id, "") {
			return id, nil
		}
	}
	return "", disk.Damagef("it fails its checksum")
}

func (s *Store) readFormat(name string) (id string, err error) {
	file, err := s.dir.Open(name)
	if err != nil {
		return "", err
	}
	text, err := io.ReadAll(io.NewSectionReader(file, 0, maxFormatSize))
	if err := errors.Join(err, file.Close()); err != nil {
		return "", err
	}
	return parseFormat(string(text))
}

func (s *Store) loadFormat(create bool) error {
	names, err := s.dir.Names()
	if err != nil {
		return err
	}
	if create && !s.readOnly && isBlank(names) {
		if err := s.create(); err != nil {
			return err
		}
	}
	id, err := s.readFormat(formatName)
	if errors.Is(err, ErrNewerFormat) {
		return err
	} else if err != nil {
		var copyErr error
		if id, copyErr = s.readFormat(formatCopyName); copyErr != nil {
			return unusableFormat(names, err, copyErr)
		}
	}
	s.seed, s.id = seedOf(id), id
	s.found = s.checkFormat(!s.readOnly)
	return nil
}

func unusableFormat(names []string, err, copyErr error) error {
	switch {
	case errors.Is(copyErr, ErrNewerFormat):
		return copyErr
	case errors.Is(err, fs.ErrPermission):
		return err
	case slices.Contains(names, "journal") && slices.Contains(names, reserveName):
		return disk.Damagef("both %s and %s are unusable: %v", formatName, formatCopyName, err)
	}
	return ErrNotStore
}

// checkFormat compares the two copies of the format file with what they should say.
func (s *Store) checkFormat(repair bool) []Finding {
	var found []Finding
	for _, name := range []string{formatCopyName, formatName} {
		if id, err := s.readFormat(name); err != nil || id != s.id {
			repaired := repair && s.dir.WriteFile(name, []byte(formatText(s.id, ""))) == nil
			found = append(found, Finding{Problem: name + " is missing or damaged", Repaired: repaired})
		}
	}
	return found
}

func seedOf(id string) disk.Seed { return disk.Seed(disk.Seed(0).Sum([]byte(id))) }

// creatingName marks a directory whose store is not finished, and holds nothing.
const creatingName = "creating"

// isBlank reports whether a directory with these names may become a store.
func isBlank(names []string) bool {
	if slices.Contains(names, creatingName) && !slices.Contains(names, formatName) {
		names = slices.DeleteFunc(slices.Clone(names), func(name string) bool {
			return name == creatingName || name == "journal" || strings.HasPrefix(name, formatName+".")
		})
	}
	return len(names) == 0 || slices.Equal(names, []string{"lost+found"})
}

func (s *Store) create() error {
	if err := os.Chmod(s.dir.Path, 0o700); err != nil && !errors.Is(err, fs.ErrPermission) {
		return err
	}
	marker, err := s.dir.Create(creatingName)
	if err != nil {
		return err
	}
	if err := errors.Join(marker.Close(), s.dir.Sync(), disk.Dir{Path: s.dir.Path + "/.."}.Sync()); err != nil &&
		!errors.Is(err, fs.ErrPermission) {
		return err
	}
	var random [16]byte
	if _, err := rand.Read(random[:]); err != nil {
		return err
	}
	id := fmt.Sprintf("%x", random)
	j, err := journal.Open(s.journalDir(), seedOf(id))
	if err != nil {
		return err
	}
	if err := j.WriteCheckpoint(0, func(func(entry.Entry, error) bool) {}); err != nil {
		return err
	}
	for _, name := range []string{formatCopyName, formatName} {
		if err := s.dir.WriteFile(name, []byte(formatText(id, ""))); err != nil {
			return err
		}
	}
	return nil
}
