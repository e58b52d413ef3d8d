package admin

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/treepath"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

var errNoCodec = errors.New("only regular files and directories have a codec")

var rootCodecOperation = define("codec get", func(j *job, _ nothing) (codec.Codec, error) {
	root, err := j.volume.Attr(volume.Root)
	return j.volume.CodecOf(&root.Inode), err
})

// GetCodec returns the codec that later writes to a file in a mounted volume
// get, or new files in a directory there. A store stands for its volume's root.
func GetCodec(path string) (codec.Codec, error) { return GetCodecContext(context.Background(), path) }

// GetCodecContext is GetCodec with a context, which can hold a password.
func GetCodecContext(ctx context.Context, path string) (codec.Codec, error) {
	_, m, err := findFile(path, toRead)
	if err != nil {
		return 0, err
	} else if !m.IsOurs() {
		return rootCodecOperation.call(ctx, path, request{}, false)
	}
	// Other users may ask for a codec too, and they cannot reach the daemon.
	if daemon, err := askStatus(m.Store()); err == nil {
		if err := refusePlain(ctx, m.Store(), &daemon); err != nil {
			return 0, err
		}
	}
	name := make([]byte, 64)
	n, err := unix.Getxattr(path, volume.CodecXattr, name)
	if errors.Is(err, unix.ENODATA) {
		err = errNoCodec
	}
	if err != nil {
		return 0, fmt.Errorf("%s: %w", path, err)
	}
	return codec.Parse(string(name[:n]))
}

// Recoded is what SetCodec did, in regular files and their plain bytes.
type Recoded struct {
	Files        int64 `json:"files"`
	RecodedBytes int64 `json:"recoded_bytes"`
	// SkippedBytes had the codec already.
	SkippedBytes int64 `json:"skipped_bytes"`
	// DamagedFiles have blocks that could not be read, and stay as they are.
	DamagedFiles int64 `json:"damaged_files"`
}

type recodeInput struct {
	Files              []located
	Codec              codec.Codec
	Recursive, Measure bool
}

var recodeOperation = define("codec set", func(j *job, in recodeInput) (done Recoded, err error) {
	if in.Measure {
		tops := make([]volume.ID, len(in.Files))
		for i, file := range in.Files {
			tops[i] = file.ID
		}
		defer j.measure(tops, in.Recursive)()
	}
	var failures error
	for _, file := range in.Files {
		top, err := j.volume.Attr(file.ID)
		if err == nil && !top.IsDir() && !top.IsRegular() {
			err = errNoCodec
		} else if err == nil && file.ID.Frozen() {
			err = syscall.EROFS
		}
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", file.Path, err))
			continue
		}
		err = j.volume.Walk(j.ctx, file.Path, top, func(path *treepath.Path, attr volume.Attr) error {
			switch err := done.recode(j, attr, in.Codec); {
			case errors.Is(err, blockstore.ErrDamaged):
				done.DamagedFiles++
				j.problem(path.String(), err)
			case err != nil && !errors.Is(err, syscall.ESTALE):
				return fmt.Errorf("%s: %w", path, err)
			case attr.IsDir() && !in.Recursive:
				return fs.SkipDir
			}
			return nil
		})
		if err != nil {
			return done, errors.Join(failures, err)
		}
	}
	return done, errors.Join(failures, j.volume.Sync())
})

func (done *Recoded) recode(j *job, attr volume.Attr, c codec.Codec) error {
	if attr.IsDir() {
		return j.volume.SetCodec(attr.ID, c)
	} else if !attr.IsRegular() {
		return nil
	}
	done.Files++
	left := attr.Size // of which holes are never reported
	advance := func(bytes int64) {
		left -= bytes
		j.update(func(p *Progress) { p.Files, p.Bytes = done.Files, p.Bytes+bytes })
	}
	defer func() { advance(max(left, 0)) }()
	return j.volume.Recode(j.ctx, attr.ID, c, func(recoded, skipped int64) {
		done.RecodedBytes += recoded
		done.SkippedBytes += skipped
		advance(recoded + skipped)
	})
}

// SetCodec sets the codec of files and directories in mounted volumes, and
// recodes the files' data while they stay in use. Their times stay as they are.
// It goes on past the paths that fail, and returns their errors.
func SetCodec(ctx context.Context, c codec.Codec, paths []string, recursive bool, w Watcher) (total Recoded, err error) {
	if !c.Valid() {
		return total, fmt.Errorf("there is no codec %d", c)
	}
	groups, failures := findFiles(paths, toChange)
	for _, g := range groups {
		r := request{access: access{write: true}, watcher: w}
		part, err := recodeOperation.callStore(ctx, g.store, r, recodeInput{g.files, c, recursive, w.Progress != nil})
		total.Files += part.Files
		total.RecodedBytes += part.RecodedBytes
		total.SkippedBytes += part.SkippedBytes
		total.DamagedFiles += part.DamagedFiles
		if err != nil && ctx.Err() != nil {
			return total, ctx.Err()
		}
		failures = errors.Join(failures, err)
	}
	return total, failures
}
