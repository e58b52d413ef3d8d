package journal

// The head is a sequence number (8 bytes), its writer's salt (16, or none in
// format 1) and a checksum (4).

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"syscall"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

const (
	headName                  = "head"
	headSize, format1HeadSize = 28, 12
)

// writeHead needs no sync: whichever value reaches the disk was true when it
// was written, and stays true.
func (j *Journal) writeHead(at Position) (err error) {
	if j.head == nil {
		if j.head, err = j.dir.Edit(headName); err != nil {
			return err
		}
	}
	buf := append(binary.LittleEndian.AppendUint64(make([]byte, 0, headSize), at.Seq), at.Writer[:]...)
	return j.head.WriteAt(binary.LittleEndian.AppendUint32(buf, j.seed.Sum(buf)), 0)
}

// readHead returns zeros, which claim nothing, if the file is missing or damaged.
func (j *Journal) readHead() (at Position, err error) {
	buf, err := j.dir.ReadFile(headName, headSize)
	if errors.Is(err, syscall.EIO) {
		buf, err = j.dir.ReadFile(headName, headSize)
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.EIO) {
		return at, nil
	} else if err != nil {
		return at, err
	}
	return parseHead(j.seed, buf), nil
}

func parseHead(seed disk.Seed, buf []byte) (at Position) {
	if len(buf) != headSize && len(buf) != format1HeadSize {
		return at
	}
	if sum := len(buf) - 4; binary.LittleEndian.Uint32(buf[sum:]) == seed.Sum(buf[:sum]) {
		if at.Seq = binary.LittleEndian.Uint64(buf); len(buf) == headSize {
			at.Writer = crypt.Salt(buf[8:])
		}
	}
	return at
}

// Vouch has the journal in a directory count as damaged unless it reaches a position.
func Vouch(dir disk.Dir, seed disk.Seed, at Position) error {
	j := &Journal{dir: dir, seed: seed}
	if err := j.writeHead(at); err != nil {
		return errors.Join(err, j.Close())
	}
	return errors.Join(j.head.Sync(), j.Close())
}

// HasHead reports whether the journal knows how far it once went.
func (j *Journal) HasHead() bool {
	at, err := j.readHead()
	return err == nil && at.Seq > 0
}
