package admin

import (
	"context"
	"errors"
	"fmt"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/fs/internal/fsck"
	"github.com/rdcfs/rdcfs/fs/internal/mounts"
)

var syncOperation = define("sync", func(j *job, _ nothing) (nothing, error) {
	if j.server != nil {
		return false, j.server.Sync()
	}
	return false, j.volume.Sync()
})

// Sync makes everything that was written to a mounted volume durable.
func Sync(ctx context.Context, mountpoint string) error {
	found, err := findFiles([]string{mountpoint}, toRead)
	if err != nil || found[0].files[0].Snapshot != "" { // nothing is written to a snapshot
		return err
	}
	if _, mounted := mounts.Of(found[0].store); !mounted {
		return fmt.Errorf("%s is not mounted", mountpoint)
	}
	_, err = syncOperation.callStore(ctx, found[0].store, request{vouchesFor: mountpoint}, false)
	return err
}

// Collected is what a store took before and after Collect.
type Collected struct {
	BytesBefore int64 `json:"bytes_before"`
	BytesAfter  int64 `json:"bytes_after"`
}

var collectOperation = define("gc", func(j *job, _ nothing) (Collected, error) {
	before, err := j.volume.Space()
	if err == nil {
		err = j.volume.Collect(j.ctx, j.progressInBytes)
	}
	if err != nil {
		return Collected{}, err
	}
	after, err := j.volume.Space()
	return Collected{BytesBefore: before.Used, BytesAfter: after.Used}, err
})

// Collect gives back to the disk all the space that a volume no longer needs.
func Collect(ctx context.Context, volume string, w Watcher) (Collected, error) {
	return collectOperation.call(ctx, volume, request{access: access{write: true}, watcher: w}, false)
}

// CheckReport is what Check found.
type CheckReport struct {
	Inodes   uint64        `json:"inodes"`
	Problems []Problem     `json:"problems"`
	Damaged  []DamagedFile `json:"damaged_files"`
}

// Problem is something wrong with a volume, other than a file's content.
type Problem struct {
	Description string `json:"description"`
	Repaired    bool   `json:"repaired"`
	// RemoteUnusable marks one that is no damage: the remote cannot be asked, or does not follow the volume.
	RemoteUnusable bool `json:"remote_unusable,omitempty"`
}

// DamagedFile is a file with bytes that cannot be read. Its path starts at the volume's root.
type DamagedFile struct {
	Path   string      `json:"path"`
	Ranges []ByteRange `json:"ranges"`
}

// ByteRange is the bytes of a file from Start up to, but not including, End.
type ByteRange struct {
	Start int64 `json:"start"`
	End   int64 `json:"end"`
}

// Sound reports whether no damage remains, nor any other problem.
func (r CheckReport) Sound() bool {
	for _, p := range r.Problems {
		if !p.Repaired {
			return false
		}
	}
	return len(r.Damaged) == 0
}

var checkOperation = define("fsck", func(j *job, repair bool) (CheckReport, error) {
	if repair {
		if err := j.store.Writable(); err != nil {
			return CheckReport{}, fmt.Errorf("unmount the volume to repair it: %w", err)
		}
	}
	if j.volume != nil {
		// What cannot be synced now is no reason not to check the rest.
		_ = j.volume.Sync()
	}
	found, err := fsck.Run(j.ctx, j.store, fsck.Options{Repair: repair, InUse: j.volume != nil, Progress: j.progressInBytes})
	var remoteErr error
	if err == nil {
		var lost []blockstore.Finding
		lost, remoteErr = j.store.CheckReplica(j.ctx, repair)
		found.Findings, err = append(found.Findings, lost...), j.ctx.Err()
	}
	report := CheckReport{Inodes: found.Inodes}
	for _, f := range found.Findings {
		report.Problems = append(report.Problems, Problem{Description: f.Problem, Repaired: f.Repaired})
	}
	if remoteErr != nil && err == nil {
		report.Problems = append(report.Problems, Problem{Description: j.visit.Rename(adviseOnRemote(remoteErr)).Error(), RemoteUnusable: true})
	}
	for _, file := range found.Damaged {
		damaged := DamagedFile{Path: file.Path}
		for _, r := range file.Ranges {
			damaged.Ranges = append(damaged.Ranges, ByteRange(r))
		}
		report.Damaged = append(report.Damaged, damaged)
	}
	return report.orDamage(err)
})

// orDamage turns damage that ended a check into one of its findings.
func (r CheckReport) orDamage(err error) (CheckReport, error) {
	if errors.Is(err, blockstore.ErrDamaged) {
		r.Problems = append(r.Problems, Problem{Description: err.Error()})
		return r, nil
	}
	return r, err
}

// Check reads all of a volume: its structure, its counts of references and the
// content of every block. It changes nothing unless told to repair. It tries a
// password from [WithPassword] even if the volume is mounted.
func Check(ctx context.Context, volume string, repair bool, w Watcher) (CheckReport, error) {
	r := request{access: access{write: repair, storeOnly: true}, watcher: w}
	var report CheckReport
	err := tryPasswordIfMounted(ctx, volume)
	if err == nil {
		report, err = checkOperation.call(ctx, volume, r, repair)
	}
	report.Problems, report.Damaged = append([]Problem{}, report.Problems...), append([]DamagedFile{}, report.Damaged...)
	return report.orDamage(err)
}
