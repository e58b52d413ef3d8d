package catalog

import (
	"encoding/binary"
	"fmt"
	"math"
	"syscall"
	"time"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
)

var errMalformed = fmt.Errorf("malformed record: %w", blockstore.ErrDamaged)

// fields reads a value, which is a series of varints and perhaps a string.
type fields struct {
	rest      []byte
	malformed bool
}

func (f *fields) uint() uint64 {
	value, n := binary.Uvarint(f.rest)
	if n <= 0 {
		f.malformed = true
		return 0
	}
	f.rest = f.rest[n:]
	return value
}

func (f *fields) int() int64 {
	zigzag := f.uint()
	return int64(zigzag>>1) ^ -int64(zigzag&1)
}

func (f *fields) upTo(limit uint64) uint64 {
	value := f.uint()
	f.malformed = f.malformed || value > limit
	return value
}

func (f *fields) uint32() uint32 { return uint32(f.upTo(math.MaxUint32)) }
func (f *fields) size() int64    { return int64(f.upTo(math.MaxInt64)) }

// Seconds are in two's complement.
func (f *fields) time() time.Time { return time.Unix(int64(f.uint()), int64(f.upTo(1e9-1))) }

// timeNear reads a time that is stored as its distance from another.
func (f *fields) timeNear(other time.Time) time.Time {
	seconds, nanoseconds := other.Unix()+f.int(), int64(other.Nanosecond())+f.int()
	f.malformed = f.malformed || nanoseconds < 0 || nanoseconds >= 1e9
	return time.Unix(seconds, nanoseconds)
}

func (f *fields) err() error {
	if f.malformed {
		return errMalformed
	}
	return nil
}

func appendNumbers(buf []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		buf = binary.AppendUvarint(buf, n)
	}
	return buf
}

func appendTime(buf []byte, t time.Time) []byte {
	return appendNumbers(buf, uint64(t.Unix()), uint64(t.Nanosecond()))
}

func appendTimeNear(buf []byte, t, other time.Time) []byte {
	return binary.AppendVarint(binary.AppendVarint(buf, t.Unix()-other.Unix()), int64(t.Nanosecond()-other.Nanosecond()))
}

// Inode describes a file of any type.
type Inode struct {
	Mode, Links, UID, GID, Device uint32

	Size   int64
	Stored int64 // the sum of the slots' sizes
	// Parent holds a directory. For other files it only hints where a name is.
	Parent Ino
	// Codec is for later writes, or for a directory's new files. 0 is the volume's default.
	Codec codec.Codec
	Flags Flags

	Atime, Mtime, Ctime time.Time
	// Btime is when the file was made. It is zero if format 1 made it.
	Btime time.Time

	HasXattrs bool
	Trimming  bool   // slots beyond Size remain to be removed
	Target    string // of a symbolic link
}

const (
	flagHasXattrs = 1 << iota
	flagTrimming
	flagHasBtime
)

// Flags are the attributes that chattr(1) sets.
type Flags uint8

// These are the bits in a record, above the record's own.
const (
	Immutable Flags = flagHasBtime << (iota + 1)
	AppendOnly
	NoDump
	NoAtime

	allFlags = Immutable | AppendOnly | NoDump | NoAtime
)

// Type returns the S_IFMT bits of the mode.
func (n *Inode) Type() uint32 { return n.Mode & syscall.S_IFMT }

// IsDir reports whether n is a directory.
func (n *Inode) IsDir() bool { return n.Type() == syscall.S_IFDIR }

// IsRegular reports whether n is a regular file.
func (n *Inode) IsRegular() bool { return n.Type() == syscall.S_IFREG }

func (n *Inode) append(buf []byte) []byte {
	flags := uint64(n.Flags)
	if n.HasXattrs {
		flags |= flagHasXattrs
	}
	if n.Trimming {
		flags |= flagTrimming
	}
	if !n.Btime.IsZero() {
		flags |= flagHasBtime
	}
	buf = appendNumbers(buf, uint64(n.Mode), uint64(n.Links), uint64(n.UID), uint64(n.GID), uint64(n.Device),
		uint64(n.Size), uint64(n.Stored), uint64(n.Parent), uint64(n.Codec), flags)
	buf = appendTime(appendTime(appendTime(buf, n.Atime), n.Mtime), n.Ctime)
	if flags&flagHasBtime != 0 {
		buf = appendTimeNear(buf, n.Btime, n.Ctime)
	}
	return append(buf, n.Target...)
}

func parseInode(value []byte) (Inode, error) {
	f := fields{rest: value}
	n := Inode{
		Mode: f.uint32(), Links: f.uint32(), UID: f.uint32(), GID: f.uint32(), Device: f.uint32(),
		Size: f.size(), Stored: int64(f.uint()), Parent: Ino(f.upTo(uint64(MaxIno))), Codec: codec.Codec(f.upTo(255)),
	}
	flags := f.upTo(flagHasXattrs | flagTrimming | flagHasBtime | uint64(allFlags))
	n.HasXattrs, n.Trimming, n.Flags = flags&flagHasXattrs != 0, flags&flagTrimming != 0, Flags(flags)&allFlags
	n.Atime, n.Mtime, n.Ctime = f.time(), f.time(), f.time()
	if flags&flagHasBtime != 0 {
		n.Btime = f.timeNear(n.Ctime)
		f.malformed = f.malformed || n.Btime.IsZero()
	}
	n.Target = string(f.rest)
	return n, f.err()
}

// Entry is a name in a directory.
type Entry struct {
	Name string
	Ino  Ino
	Type uint32 // the S_IFMT bits
	// Cookie orders the directory's entries, and stays the same while the name exists.
	Cookie uint64
}

const typeShift = 12

func (e *Entry) append(buf []byte) []byte {
	return append(appendNumbers(buf, uint64(e.Ino), uint64(e.Type>>typeShift)), e.Name...)
}

func parseEntry(key string, value []byte) (Entry, error) {
	f := fields{rest: value}
	e := Entry{
		Ino: Ino(f.upTo(uint64(MaxIno))), Type: uint32(f.upTo(15)) << typeShift, Cookie: numberAt(key, prefixLength),
	}
	e.Name = string(f.rest)
	return e, f.err()
}

// Totals sums up a tree. The sums wrap around, since sparse files can overflow them.
type Totals struct{ Inodes, Logical, Stored uint64 }

// Add counts an inode in, or with sign -1 out.
func (t *Totals) Add(n *Inode, sign int64) {
	t.Inodes += uint64(sign)
	t.Stored += uint64(sign * n.Stored)
	if n.IsRegular() {
		t.Logical += uint64(sign * n.Size)
	}
}

func (t *Totals) append(buf []byte) []byte { return appendNumbers(buf, t.Inodes, t.Logical, t.Stored) }

func (f *fields) totals() Totals { return Totals{f.uint(), f.uint(), f.uint()} }

// State is what the catalog knows of itself.
type State struct {
	Totals
	NextIno   Ino
	Restoring SnapshotID // the live tree is on its way back to this snapshot

	epoch          SnapshotID
	newestSnapshot SnapshotID // 0 if there is none
	// History needs a sweep while these two counts of deleted snapshots differ.
	deleted, swept uint64
}

// HasSnapshots reports whether there is any snapshot.
func (s *State) HasSnapshots() bool { return s.newestSnapshot != Live }

// Epoch returns the id that the next snapshot will have.
func (s *State) Epoch() SnapshotID { return s.epoch }

// SnapshotsVersion is the same for two states that have the same snapshots.
type SnapshotsVersion struct {
	Newest  SnapshotID
	Deleted uint64
}

// SnapshotsVersion returns what changes with the list of snapshots.
func (s *State) SnapshotsVersion() SnapshotsVersion {
	return SnapshotsVersion{s.newestSnapshot, s.deleted}
}

func (s *State) append(buf []byte) []byte {
	return appendNumbers(s.Totals.append(buf),
		uint64(s.NextIno), uint64(s.Restoring), uint64(s.epoch), uint64(s.newestSnapshot), s.deleted, s.swept)
}

func parseState(value []byte) (State, error) {
	if value == nil {
		return State{NextIno: Root, epoch: 1}, nil
	}
	f := fields{rest: value}
	s := State{
		Totals: f.totals(), NextIno: Ino(f.uint()), Restoring: SnapshotID(f.uint()),
		epoch: SnapshotID(f.uint()), newestSnapshot: SnapshotID(f.uint()), deleted: f.uint(), swept: f.uint(),
	}
	return s, f.err()
}
