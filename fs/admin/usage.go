package admin

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// Usage says what some files hold and what that takes. A file with several
// names counts once, and so does a shared block's stored size.
type Usage struct {
	// Files counts the regular files.
	Files int64 `json:"files"`
	// LogicalBytes is the sum of their sizes, holes included.
	LogicalBytes int64 `json:"logical_bytes"`
	StoredBytes  int64 `json:"stored_bytes"`
	// Codecs breaks the data down by the codec that it was written under.
	Codecs map[codec.Codec]CodecUsage `json:"codecs"`
	// Volume is set if the files include a volume's root.
	Volume *VolumeUsage `json:"volume,omitempty"`
	// Remotes has the state of each of those volumes' remotes.
	Remotes []RemoteStatus `json:"remotes,omitempty"`
}

// CodecUsage is the part of a Usage that has one codec.
type CodecUsage struct {
	// LogicalBytes leaves out holes, and counts a shared block each time that it is used.
	LogicalBytes int64 `json:"logical_bytes"`
	// UniqueBytes counts a shared block once.
	UniqueBytes int64 `json:"unique_bytes"`
	StoredBytes int64 `json:"stored_bytes"`
}

// VolumeUsage accounts for a whole store.
type VolumeUsage struct {
	CompressionSavedBytes int64 `json:"compression_saved_bytes"`
	SharingSavedBytes     int64 `json:"sharing_saved_bytes"`
	// SnapshotBytes are stored for snapshots alone.
	SnapshotBytes int64 `json:"snapshot_bytes"`
	// ReclaimableBytes are stored for nothing, until they are collected.
	ReclaimableBytes int64 `json:"reclaimable_bytes"`
	// MetadataBytes is the size of the index and the journal.
	MetadataBytes int64 `json:"metadata_bytes"`
	// ParityBytes is the size of the parity that heals damage.
	ParityBytes int64 `json:"parity_bytes"`
}

type volumeUsage struct {
	Files, Logical int64
	ByCodec        map[codec.Codec]volume.CodecUsage
	Beyond         *volume.Beyond
	Remote         *RemoteStatus
}

var (
	usageOperation = define("stat", usageJob)
	// An older daemon would count the live files of the same ids.
	snapshotUsageOperation = define("stat in a mounted snapshot", usageJob)
)

func usageJob(j *job, files []located) (volumeUsage, error) {
	for i, file := range files {
		if file.Snapshot != "" {
			root, err := j.volume.SnapshotRoot(file.Snapshot)
			if err != nil {
				return volumeUsage{}, fmt.Errorf("%s: %w", file.Path, err)
			}
			files[i].ID += root.ID - volume.Root
		}
	}
	usage := j.volume.NewUsage()
	whole := slices.ContainsFunc(files, func(f located) bool { return f.ID == volume.Root })
	// To measure anything less would take as long as the work.
	if totals, err := j.volume.Totals(); whole && err == nil {
		j.expect(int64(totals.Logical))
	}
	var failures error
	for _, file := range files {
		attr, err := j.volume.Attr(file.ID)
		if err == nil {
			err = usage.Add(j.ctx, attr, func() { j.reach(usage.Files, usage.Logical) })
		}
		if j.ctx.Err() != nil {
			return volumeUsage{}, j.ctx.Err()
		} else if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", file.Path, err))
		}
	}
	out := volumeUsage{Files: usage.Files, Logical: usage.Logical, ByCodec: usage.ByCodec}
	if !whole || failures != nil {
		return out, failures
	}
	beyond, err := usage.Beyond(j.ctx)
	if out.Beyond = &beyond; err == nil {
		out.Remote, err = remoteStatusOf(j.store)
	}
	return out, err
}

// Stat adds up files and trees in mounted volumes and snapshots. The directory of a
// store stands for its volume's root, mounted or not. It goes on past the paths
// that fail, and returns their errors with the sum of the rest.
func Stat(ctx context.Context, paths []string, w Watcher) (Usage, error) {
	groups, failures := findFiles(paths, toRead)
	total := Usage{Codecs: map[codec.Codec]CodecUsage{}}
	for _, g := range groups {
		operation := usageOperation
		if slices.ContainsFunc(g.files, func(f located) bool { return f.Snapshot != "" }) {
			operation = snapshotUsageOperation
		}
		part, err := operation.callStore(ctx, g.store, request{watcher: w}, g.files)
		if err != nil && ctx.Err() != nil {
			return total, ctx.Err()
		}
		total.add(part)
		failures = errors.Join(failures, err)
	}
	return total, failures
}

func (u *Usage) add(part volumeUsage) {
	u.Files += part.Files
	u.LogicalBytes += min(part.Logical, math.MaxInt64-u.LogicalBytes)
	if part.Remote != nil {
		u.Remotes = append(u.Remotes, *part.Remote)
	}
	whole := &VolumeUsage{}
	if part.Beyond != nil {
		if u.Volume == nil {
			u.Volume = whole
		}
		whole = u.Volume
		whole.SnapshotBytes += part.Beyond.Snapshots
		whole.ReclaimableBytes += part.Beyond.Reclaimable
		whole.ParityBytes += part.Beyond.Parity
		whole.MetadataBytes += part.Beyond.Metadata
	}
	for c, bytes := range part.ByCodec {
		sum := u.Codecs[c]
		u.Codecs[c] = CodecUsage{sum.LogicalBytes + bytes.Referenced, sum.UniqueBytes + bytes.Unique, sum.StoredBytes + bytes.Stored}
		u.StoredBytes += bytes.Stored
		whole.CompressionSavedBytes += max(bytes.Unique-bytes.Stored, 0)
		whole.SharingSavedBytes += max(bytes.Referenced-bytes.Unique, 0)
	}
}
