// Package tarfile reads and writes tar archives with all that Linux keeps of a file.
//
// archive/tar codes the headers. It cannot write holes, reads them only as
// zeros, stops at 1 MiB of attributes or of sparse map, and takes a stream that
// ends between two members for a whole one. So this package steps from member to
// member itself, and keeps sparse maps and attributes out of archive/tar's way.
package tarfile

import (
	"errors"
	"fmt"
	"io"
	"time"
)

// Member is a file in an archive, without its data.
type Member struct {
	Name             string
	Mode             uint32 // with the S_IFMT bits
	UID, GID, Device uint32
	Atime, Mtime     time.Time
	// Xattrs has access lists too, in the kernel's form.
	Xattrs map[string][]byte

	// Target is a symbolic link's, or the earlier member that a HardLink names.
	Target   string
	HardLink bool

	// Size is a regular file's, and Extents say where in it the data belongs.
	Size    int64
	Extents []Extent

	// Listing is nil, except for a directory in an incremental archive.
	Listing *Listing

	// Unusable says why a member that is well-formed describes no file.
	Unusable error
	// UnknownAccounts were left out of its access lists, since this host lacks them.
	UnknownAccounts []string
}

// Extent is a run of a file that is not a hole.
type Extent struct{ Offset, Length int64 }

// End is the offset after the extent.
func (e Extent) End() int64 { return e.Offset + e.Length }

// TotalLength is how much data the extents hold.
func TotalLength(extents []Extent) (total int64) {
	for _, e := range extents {
		total += e.Length
	}
	return total
}

// The limits bound the memory that one member takes, whatever its headers claim.
const (
	// MaxExtents is the longest sparse map.
	MaxExtents = 2_000_000

	maxRecordBytes = 64 << 20 // also of a Listing
	maxRecords     = 65_536
	maxGlobalBytes = 1 << 20
	maxNameBytes   = 1 << 20 // archive/tar's, for the name and the target together
)

// What a Reader may find wrong with its input.
var (
	ErrNotTar  = errors.New("the input is no tar archive")
	ErrDamaged = errors.New("the tar stream is damaged")
	ErrCutOff  = fmt.Errorf("the tar stream is cut off: %w", io.ErrUnexpectedEOF)
	// ErrNoEndMarker may also mean a stream that was cut off between two members.
	ErrNoEndMarker = errors.New("only the archive's end marker is missing")
	// ErrTrailingData comes in place of io.EOF, once all of the input has been read.
	ErrTrailingData = errors.New("more data follows the archive's end marker")
)

var (
	errLongRecords = fmt.Errorf("a member's extended header is past the limit of %d MiB or %d records", maxRecordBytes>>20, maxRecords)
	errLongGlobal  = fmt.Errorf("the archive's global headers are past the limit of %d MiB", maxGlobalBytes>>20)
	errLongName    = fmt.Errorf("a member's name is past the limit of %d MiB", maxNameBytes>>20)
	errLongListing = fmt.Errorf("a directory's list of names is past the limit of %d MiB; make the archive without --listed-incremental",
		maxRecordBytes>>20)
	errLongMap = fmt.Errorf("a sparse map is past the limit of %d entries; make the archive without --sparse", MaxExtents)
)

func damaged(what string) error { return fmt.Errorf("%w: %s", ErrDamaged, what) }

// cutOff is for a read of bytes that the stream has promised.
func cutOff(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return ErrCutOff
	}
	return err
}
