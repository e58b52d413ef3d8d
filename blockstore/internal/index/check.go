package index

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	sstable "github.com/dgraph-io/badger/v4/table"
	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// depth says how much of each of badger's tables to check.
type depth int

const (
	// edges are what badger reads when it opens a table, on goroutines whose
	// panics nobody could catch.
	edges depth = iota
	whole
	// exposed is the whole of the tables that are not compressed, which older releases
	// wrote. badger parses their blocks before it checks them, and compacts on such goroutines too.
	exposed
)

// check reads the tables' files, whether or not badger has them open.
func (t *table) check(ctx context.Context, depth depth) error {
	dir, manifest, err := t.manifest()
	if err != nil {
		return err
	}
	for _, id := range slices.Sorted(maps.Keys(manifest.Tables)) {
		compression := manifest.Tables[id].Compression
		if err := ctx.Err(); err != nil {
			return err
		} else if depth == exposed && compression != options.None {
			continue
		} else if err := checkTable(dir, id, compression, depth); err != nil {
			return err
		}
	}
	return nil
}

// blame calls a failure damage, unless the host's own trouble explains it. badger passes on only an error's text.
func blame(what string, err error) error {
	for _, errno := range []unix.Errno{unix.EROFS, unix.EMFILE, unix.ENFILE, unix.ENOMEM} {
		if strings.Contains(err.Error(), errno.Error()) {
			return fmt.Errorf("%s: %w", what, errno)
		}
	}
	return disk.Damagef("%s: %v", what, err)
}

func (t *table) manifest() (dir disk.Dir, manifest badger.Manifest, err error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	defer recoverDamage(&err, debug.SetPanicOnFault(true))
	file, err := os.Open(t.dir.Join(badger.ManifestFilename))
	if errors.Is(err, fs.ErrNotExist) && t.db == nil {
		return t.dir, manifest, nil
	} else if err == nil {
		manifest, _, err = badger.ReplayManifestFile(file, 0, badgerOptions(t.dir.Path))
		err = errors.Join(err, file.Close())
	}
	if err != nil {
		err = blame("the index's list of tables is unreadable", err)
	}
	return t.dir, manifest, err
}

func checkTable(dir disk.Dir, id uint64, compression options.CompressionType, depth depth) error {
	name := sstable.IDToFilename(id)
	file, err := dir.Open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil // badger has deleted it since, or will not open without it
	} else if err != nil {
		return blame("index/"+name+" is unreadable", err)
	}
	size, err := file.Size()
	if err == nil && readTable(file, int(size), compression, depth) != nil {
		// badger empties a table before it deletes it.
		if now, _ := file.Size(); now == size && !file.Gone() && (size > 0 || depth == edges) {
			err = disk.Damagef("index/%s fails its checksum", name)
		}
	}
	return errors.Join(err, file.Close())
}

func readTable(file *disk.File, size int, compression options.CompressionType, depth depth) error {
	data, err := file.Map(size)
	if err != nil {
		return err
	}
	err = parseTable(data, compression, depth)
	return errors.Join(err, unix.Munmap(data))
}

func parseTable(data []byte, compression options.CompressionType, depth depth) (err error) {
	defer recoverDamage(&err, debug.SetPanicOnFault(true))
	// A table ends with its index and that one's checksum, each followed by its
	// length. badger exits if they do not fit.
	end := len(data)
	for range 2 {
		if end -= 4; end >= 0 {
			end -= int(binary.BigEndian.Uint32(data[end:]))
		}
	}
	if end <= 0 {
		return fmt.Errorf("its index starts at byte %d", end)
	}
	opened, err := sstable.OpenInMemoryTable(data, 0, &sstable.Options{ChkMode: options.OnBlockRead, Compression: compression, BlockSize: pageTarget})
	if err != nil || depth == edges {
		return err
	}
	return opened.VerifyChecksum()
}
