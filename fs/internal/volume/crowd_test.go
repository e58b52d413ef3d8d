package volume_test

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/fsck"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

var crowdSteps = flag.Int("crowd", 80, "steps of each writer that works beside the others")

// writer owns one file, and shares its bytes with a base and with the other writers' files.
type writer struct {
	*fixture
	random  *rand.Rand
	id      volume.ID
	content []byte
}

func (w *writer) write(offset int, data []byte) error {
	w.content = slices.Concat(w.content, make([]byte, max(offset+len(data)-len(w.content), 0)))
	copy(w.content[offset:], data)
	return w.Write(w.id, int64(offset), data)
}

func (w *writer) step(base volume.ID, text []byte) (err error) {
	at, from := w.random.IntN(len(text)), w.random.IntN(len(text)/2)
	switch kind := w.random.IntN(10); {
	case kind < 6:
		err = errors.Join(w.write(at/pageSize*pageSize, rows(w.random, pageSize)), w.Flush(w.id))
	case kind < 8:
		err = w.write(at/2, text[from:][:len(text)/2])
	case kind == 8:
		w.content = slices.Concat(w.content, make([]byte, max(at+len(text)/4-len(w.content), 0)))
		copy(w.content[at:], text[from:][:len(text)/4])
		_, err = w.Copy(volume.Span{ID: w.id, Offset: int64(at)}, volume.Span{ID: base, Offset: int64(from)}, int64(len(text)/4))
	default:
		w.content = w.content[:min(len(w.content), at+len(text)/2)]
		err = w.SetAttr(w.id, volume.Change{Size: new(int64(len(w.content)))})
	}
	got := make([]byte, len(w.content)+1)
	n, readErr := w.Read(w.id, 0, got)
	if err = errors.Join(err, readErr); err == nil && !bytes.Equal(got[:n], w.content) {
		return errors.New("the file reads wrong")
	}
	return err
}

func TestWritersBesideSnapshotsRecodingAndCollecting(t *testing.T) {
	f, ctx := newFixture(t), context.Background()
	text := rows(rand.New(rand.NewPCG(*seed, 9)), miB/2)
	base := f.create("base", text)
	var writers, others sync.WaitGroup
	var done atomic.Bool
	repeat := func(what string, step func(n int) error) {
		others.Go(func() {
			for n := 0; !done.Load(); n++ {
				if err := step(n); err != nil {
					t.Errorf("%s, round %d: %v", what, n, err)
					return
				}
			}
		})
	}
	var ids []volume.ID
	for n := range uint64(3) {
		w := &writer{f, rand.New(rand.NewPCG(*seed, n)), f.create(fmt.Sprint(n), text), slices.Clone(text)}
		ids = append(ids, w.id)
		writers.Go(func() {
			for step := range *crowdSteps {
				if err := w.step(base, text); err != nil {
					t.Errorf("writer %d, step %d: %v", n, step, err)
					return
				}
			}
		})
	}
	repeat("collecting", func(int) error { return f.Collect(ctx, nil) })
	repeat("recoding", func(n int) error {
		return f.Recode(ctx, ids[n%2], []codec.Codec{codec.None, codec.RDC}[n/2%2], func(int64, int64) {})
	})
	repeat("checking", func(int) error {
		report, err := fsck.Run(ctx, f.Store(), fsck.Options{InUse: true, Repair: true})
		if len(report.Findings)+len(report.Damaged) > 0 {
			return fmt.Errorf("%+v", report)
		}
		return err
	})
	read := func(path string) ([]byte, error) {
		content := make([]byte, 2*len(text))
		attr, err := f.Resolve(path, false)
		if err != nil {
			return nil, err
		}
		n, err := f.Read(attr.ID, 0, content)
		return content[:n], err
	}
	var last []byte
	repeat("snapshots", func(n int) error {
		copied, err := f.Create(volume.Root, "copy", volume.NewFile{Mode: syscall.S_IFREG | 0o644})
		if err != nil {
			return err
		}
		_, copyErr := f.Copy(volume.Span{ID: copied.ID}, volume.Span{ID: ids[2], Offset: int64(n)}, int64(len(text)/4))
		_, err = f.CreateSnapshot(fmt.Sprint(n))
		if err = errors.Join(copyErr, err, f.Unlink(volume.Root, "copy")); err == nil && n > 0 {
			got, readErr := read(fmt.Sprint(".snapshots/", n-1, "/copy"))
			if err = errors.Join(readErr, f.DeleteSnapshot(fmt.Sprint(n-1))); err == nil && !bytes.Equal(got, last) {
				return errors.New("a snapshot has changed")
			}
		}
		if err == nil {
			last, err = read(fmt.Sprint(".snapshots/", n, "/copy"))
		}
		return err
	})
	writers.Wait()
	done.Store(true)
	others.Wait()
	f.expect("base", text)
}
