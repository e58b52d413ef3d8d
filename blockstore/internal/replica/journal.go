package replica

// A bundle is a series of stretches of logs, each after 24 bytes: the log's first
// sequence number, the stretch's offset in it, and its length.

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
)

const (
	minPartSize       = 8 << 20
	stretchHeaderSize = 24
	// Past this many bundles that are not full, they are sent again as one.
	maxLooseBundles = 24
	// partsInFlight bounds the memory of a transfer.
	partsInFlight = 48 << 20
)

// SendJournal brings next's journal, which is its predecessor's, up to the held files.
func (r Remote) SendJournal(ctx context.Context, next *Manifest, held *journal.Held) error {
	from := next.Position.Seq + 1
	if c := next.Checkpoint; c.Salt != held.Salt || c.Seq != held.Checkpoint {
		if err := r.sendCheckpoint(ctx, next, held); err != nil {
			return err
		}
		next.Bundles, from = nil, 0
	}
	loose := len(next.Bundles)
	for loose > 0 && next.Bundles[loose-1].Size < next.Checkpoint.PartSize/2 && next.Bundles[loose-1].First != 0 {
		loose--
	}
	if len(next.Bundles)-loose >= maxLooseBundles {
		from, next.Bundles = next.Bundles[loose].First, next.Bundles[:loose]
	}
	logs := slices.DeleteFunc(slices.Clone(held.Logs), func(first uint64) bool { return first < from })
	if err := held.VerifyLogs(logs); err != nil {
		return err
	}
	next.Position = held.Last
	return r.sendLogs(ctx, next, held, logs)
}

func (r Remote) sendCheckpoint(ctx context.Context, next *Manifest, held *journal.Held) error {
	if err := held.VerifyCheckpoint(); err != nil {
		return err
	}
	file, err := held.OpenCheckpoint()
	if err != nil {
		return err
	}
	c := Checkpoint{Seq: held.Checkpoint, Salt: held.Salt, Upload: crypt.NewSalt()}
	if c.Size, err = file.Size(); err == nil {
		// Larger parts keep a manifest small where the journal is vast.
		c.PartSize = min(max(c.Size/1024, minPartSize), MaxPartSize)
		err = c.eachPart(ctx, func(ctx context.Context, n int64, part []byte) error {
			if _, err := file.ReadAt(part, n*c.PartSize); err != nil {
				return err
			}
			return r.Put(ctx, c.partName(n), part)
		})
	}
	next.Checkpoint = c
	return errors.Join(err, file.Close())
}

func (c Checkpoint) eachPart(ctx context.Context, transfer func(ctx context.Context, n int64, part []byte) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(int(max(partsInFlight/c.PartSize, 1)))
	for n := int64(0); n < c.parts() && ctx.Err() == nil; n++ {
		group.Go(func() error { return transfer(ctx, n, make([]byte, min(c.PartSize, c.Size-n*c.PartSize))) })
	}
	stopped := ctx.Err()
	if err := group.Wait(); err != nil {
		return err
	}
	return stopped
}

func (r Remote) sendLogs(ctx context.Context, next *Manifest, held *journal.Held, logs []uint64) error {
	var bundle Bundle
	var content []byte
	send := func() error {
		bundle.Upload, bundle.Size = crypt.NewSalt(), int64(len(content))
		next.Bundles = append(next.Bundles, bundle)
		err := r.Put(ctx, bundle.name(), content)
		bundle, content = Bundle{}, nil
		return err
	}
	for _, first := range logs {
		log, err := held.ReadLog(first)
		if err != nil {
			return err
		} else if len(content) == 0 {
			bundle.First = first // one that starts within a log has none
		}
		for offset := 0; offset < len(log); {
			n := min(len(log)-offset, int(next.Checkpoint.PartSize)-len(content)-stretchHeaderSize)
			for _, number := range []uint64{first, uint64(offset), uint64(n)} {
				content = binary.LittleEndian.AppendUint64(content, number)
			}
			content, offset = append(content, log[offset:offset+n]...), offset+n
			if len(content)+2*stretchHeaderSize > int(next.Checkpoint.PartSize) {
				if err := send(); err != nil {
					return err
				}
			}
		}
	}
	if len(content) == 0 {
		return nil
	}
	return send()
}

var errBadBundle = disk.Damagef("the remote's journal is damaged")

// FetchJournal makes dir hold a manifest's journal. If it holds that of an
// earlier one, which may be nil, only the difference is fetched.
func (r Remote) FetchJournal(ctx context.Context, m, earlier *Manifest, dir disk.Dir) error {
	if err := dir.Make(); err != nil {
		return err
	}
	bundles := m.Bundles
	if earlier != nil && earlier.Checkpoint == m.Checkpoint && earlier.Writer == m.Writer && earlier.Number <= m.Number {
		bundles = slices.DeleteFunc(slices.Clone(bundles), func(b Bundle) bool { return slices.Contains(earlier.Bundles, b) })
	} else if err := r.fetchCheckpoint(ctx, m.Checkpoint, dir); err != nil {
		return err
	}
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(int(max(partsInFlight/m.Checkpoint.PartSize, 1)))
	for _, bundle := range bundles {
		group.Go(func() error {
			content := make([]byte, bundle.Size)
			if err := r.getWhole(groupCtx, bundle.name(), content); err != nil {
				return err
			}
			return unbundle(content, m, dir)
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return dir.Sync()
}

func (r Remote) getWhole(ctx context.Context, name string, buf []byte) error {
	content, err := r.Get(ctx, name, 0, buf)
	if errors.Is(err, bucket.ErrNoObject) || err == nil && len(content) < len(buf) {
		return disk.Damagef("the remote's %s is missing or cut short", name)
	}
	return err
}

func (r Remote) fetchCheckpoint(ctx context.Context, c Checkpoint, dir disk.Dir) error {
	names, err := dir.Names()
	for i := 0; i < len(names) && err == nil; i++ {
		err = dir.Remove(names[i])
	}
	if err != nil {
		return err
	}
	return dir.Replace(journal.CheckpointName(c.Seq), func(file *disk.File) error {
		return c.eachPart(ctx, func(ctx context.Context, n int64, part []byte) error {
			if err := r.getWhole(ctx, c.partName(n), part); err != nil {
				return err
			}
			return file.WriteAt(part, n*c.PartSize)
		})
	})
}

// maxLogSize is far more than a log can reach: its target size, and one more frame.
const maxLogSize = 1 << 32

func eachStretch(bundle []byte, visit func(first uint64, offset int64, content []byte) error) error {
	for len(bundle) > 0 {
		if len(bundle) < stretchHeaderSize {
			return errBadBundle
		}
		first, offset, length := binary.LittleEndian.Uint64(bundle), binary.LittleEndian.Uint64(bundle[8:]), binary.LittleEndian.Uint64(bundle[16:])
		if bundle = bundle[stretchHeaderSize:]; length == 0 || length > uint64(len(bundle)) || offset > maxLogSize {
			return errBadBundle
		}
		if err := visit(first, int64(offset), bundle[:length]); err != nil {
			return err
		}
		bundle = bundle[length:]
	}
	return nil
}

func unbundle(bundle []byte, m *Manifest, dir disk.Dir) error {
	return eachStretch(bundle, func(first uint64, offset int64, content []byte) error {
		if first <= m.Checkpoint.Seq || first > m.Position.Seq {
			return errBadBundle
		}
		file, err := dir.Edit(journal.LogName(first))
		if err != nil {
			return err
		}
		if err = file.WriteAt(content, offset); err == nil {
			err = file.Sync()
		}
		return errors.Join(err, file.Close())
	})
}
