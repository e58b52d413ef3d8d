package archive

import (
	"errors"
	"hash/maphash"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/tarfile"
	"github.com/rdcfs/rdcfs/fs/internal/treepath"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// placeSet holds only hashes. A collision can at worst spare a file from
// deletion, or have one copied needlessly.
type placeSet map[uint64]struct{}

var placeSeed = maphash.MakeSeed()

func (s placeSet) add(p place) { s[maphash.Comparable(placeSeed, p)] = struct{}{} }

func (s placeSet) has(p place) bool {
	_, found := s[maphash.Comparable(placeSeed, p)]
	return found
}

// noteListing takes in what an incremental archive says of a directory.
func (u *unpacker) noteListing(dir volume.ID, listing *tarfile.Listing) {
	u.withListing[dir] = true
	for name := range listing.Renamed() {
		u.problem(name, errors.New("the archive only records that this directory was renamed, and lacks its files; import a full archive"))
		u.unsure = true
	}
	if u.opts.Delete {
		for name := range listing.Names() {
			u.listed.add(place{dir, name})
		}
	}
}

// deleteAbsent removes what a whole archive shows its source not to have.
func (u *unpacker) deleteAbsent() {
	if u.unsure {
		u.skip(u.opts.SourceName, "nothing was deleted, since some of its files have no known place")
		return
	}
	if !u.hasFiles && !u.opts.AllowEmpty {
		u.warnEmpty()
	}
	u.deleteUnseen(u.top, treepath.Top(""))
}

func (u *unpacker) deleteUnseen(dir volume.ID, dirPath *treepath.Path) {
	// An incremental archive leaves out what is unchanged, so only its listings tell what is gone.
	unknown := len(u.withListing) > 0 && !u.withListing[dir]
	u.deleteUnless(dir, dirPath, func(e volume.Entry) bool {
		p := place{dir, e.Name}
		seen := u.seen.has(p)
		if seen && e.Type == syscall.S_IFDIR && !u.spared[p] {
			u.deleteUnseen(e.ID, dirPath.Join(e.Name))
		}
		return seen || unknown || u.listed.has(p)
	})
}
