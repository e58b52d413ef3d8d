package index

// The seal says that badger has closed, and what it left: one line of name, size
// and CRC-32 for each file. The tables have checksums of their own, which are
// checked as they are read, so theirs is not taken.

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"regexp"
	"strings"

	sstable "github.com/dgraph-io/badger/v4/table"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

const sealName = "SEAL"

// ErrUnsealed says that there is no index, or that it was not closed.
var ErrUnsealed = errors.New("the index is missing or was not closed")

func isTable(name string) bool { return strings.HasSuffix(name, ".sst") }

func describe(dir disk.Dir, prepare func(*os.File) error) (string, error) {
	names, err := dir.Names()
	if err != nil {
		return "", err
	}
	var listing strings.Builder
	for _, name := range names {
		if strings.HasPrefix(name, sealName) {
			continue
		}
		file, err := os.Open(dir.Join(name))
		if err != nil {
			return "", err
		}
		sum := crc32.NewIEEE()
		var size int64
		if isTable(name) {
			size, err = file.Seek(0, io.SeekEnd)
		} else {
			size, err = io.Copy(sum, file)
		}
		if err := errors.Join(err, prepare(file), file.Close()); err != nil {
			return "", err
		}
		fmt.Fprintf(&listing, "%s %d %08x\n", name, size, sum.Sum32())
	}
	return listing.String(), nil
}

// removeStrayTables deletes what badger leaves when it fails to write a table and then tries
// again. It would do that itself at the next opening, even to read, and so break the seal.
func removeStrayTables(dir disk.Dir) error {
	_, manifest, err := (&table{dir: dir}).manifest()
	if err != nil {
		return err
	}
	names, err := dir.Names()
	if err != nil {
		return err
	}
	for _, name := range names {
		id, numbered := sstable.ParseFileID(name)
		if _, listed := manifest.Tables[id]; numbered && !listed {
			if err := dir.Remove(name); err != nil {
				return err
			}
		}
	}
	return nil
}

func seal(dir disk.Dir) error {
	if err := dir.Remove(uncheckedName); err != nil {
		return err
	}
	if err := removeStrayTables(dir); err != nil {
		return err
	}
	listing, err := describe(dir, func(file *os.File) error {
		info, err := file.Stat()
		if err == nil && info.Mode().Perm()&0o077 != 0 {
			// A filesystem without modes refuses, and the directory is closed to others anyway.
			_ = file.Chmod(0o600)
		}
		if err != nil || isTable(file.Name()) {
			return err // badger syncs a table as it writes it
		}
		return file.Sync()
	})
	if err == nil {
		err = dir.Sync()
	}
	if err != nil {
		return err
	}
	return dir.WriteFile(sealName, []byte(listing))
}

func unseal(dir disk.Dir) error {
	if err := os.Remove(dir.Join(sealName)); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return dir.Sync()
}

// Format 1 took the tables' checksums too.
var tableSum = regexp.MustCompile(`(\.sst \d+) [0-9a-f]{8}\n`)

func checkSeal(dir disk.Dir) error {
	if _, exists, err := dir.Size(sealName); err == nil && !exists {
		return ErrUnsealed
	}
	listing, err := describe(dir, func(*os.File) error { return nil })
	sealed, readErr := dir.ReadFile(sealName, len(listing)+1)
	if err := errors.Join(err, readErr); err != nil {
		return blame("the index is unreadable", err)
	}
	if listing != tableSum.ReplaceAllString(string(sealed), "$1 00000000\n") {
		return disk.Damagef("the files of the index have changed since it was closed")
	}
	return nil
}
