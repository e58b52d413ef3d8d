package index

// badger does not survive every crash, and a damaged file can make it panic or
// end the process. So it is handed only a directory that is, byte for byte, what
// it left when it last closed. The seal lists that directory: one line of name,
// size and CRC-32 for each file.

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

const sealName = "SEAL"

// ErrUnsealed says that there is no index, or that it was not closed.
var ErrUnsealed = errors.New("the index is missing or was not closed")

func describe(dir disk.Dir, prepare func(*os.File) error) ([]byte, error) {
	names, err := dir.Names()
	if err != nil {
		return nil, err
	}
	var listing []byte
	for _, name := range names {
		if strings.HasPrefix(name, sealName) {
			continue
		}
		file, err := os.Open(dir.Join(name))
		if err != nil {
			return nil, err
		}
		sum := crc32.NewIEEE()
		size, err := io.Copy(sum, file)
		if err := errors.Join(err, prepare(file), file.Close()); err != nil {
			return nil, err
		}
		listing = fmt.Appendf(listing, "%s %d %08x\n", name, size, sum.Sum32())
	}
	return listing, nil
}

func seal(dir disk.Dir) error {
	listing, err := describe(dir, func(file *os.File) error {
		return errors.Join(file.Chmod(0o600), file.Sync())
	})
	if err == nil {
		err = dir.Sync()
	}
	if err != nil {
		return err
	}
	return dir.WriteFile(sealName, listing)
}

func unseal(dir disk.Dir) error {
	if err := os.Remove(dir.Join(sealName)); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return dir.Sync()
}

func checkSeal(dir disk.Dir) error {
	file, err := os.Open(dir.Join(sealName))
	if errors.Is(err, fs.ErrNotExist) {
		return ErrUnsealed
	} else if err != nil {
		return disk.Damagef("the index is unreadable: %v", err)
	}
	listing, err := describe(dir, func(*os.File) error { return nil })
	sealed, readErr := io.ReadAll(io.LimitReader(file, int64(len(listing))+1))
	if err := errors.Join(err, readErr, file.Close()); err != nil {
		return disk.Damagef("the index is unreadable: %v", err)
	}
	if !bytes.Equal(listing, sealed) {
		return disk.Damagef("the files of the index have changed since it was closed")
	}
	return nil
}
