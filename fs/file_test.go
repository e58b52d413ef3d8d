package fs_test

import (
	"bytes"
	"errors"
	"io"
	iofs "io/fs"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/rdcfs/rdcfs/fs"
)

func TestFileOutlivesItsName(t *testing.T) {
	v := newVolume(t)
	f, err := v.Create("file")
	must(t, err, errOf(f.Write([]byte("hello world"))), v.Remove("file"), v.Sync())
	must(t, errOf(f.WriteAt([]byte("W"), 6)), f.Truncate(9), errOf(f.Seek(1, io.SeekEnd)), errOf(f.Write([]byte("!"))),
		f.Sync(), errOf(f.Seek(0, io.SeekStart)))
	if got, err := io.ReadAll(f); err != nil || string(got) != "hello Wor\x00!" {
		t.Errorf("read %q, %v", got, err)
	}
	must(t, f.Close())
	for _, err := range []error{f.Close(), f.Sync(), errOf(f.Read(nil)), errOf(f.Write(nil)), errOf(f.Stat())} {
		if !errors.Is(err, iofs.ErrClosed) {
			t.Errorf("after Close: %v", err)
		}
	}
}

func TestAccessModes(t *testing.T) {
	v := newVolume(t)
	w, err := v.OpenFile("file", os.O_WRONLY|os.O_CREATE|os.O_APPEND|os.O_SYNC, 0o644)
	must(t, err, errOf(w.Write([]byte("x"))))
	r, err := v.OpenFile("file", os.O_RDONLY, 0)
	must(t, err)
	for i, test := range []struct{ got, want error }{
		{errOf(w.Read(make([]byte, 1))), syscall.EBADF},
		{errOf(w.WriteAt([]byte("y"), 0)), syscall.EINVAL},
		{w.Truncate(-1), syscall.EINVAL},
		{errOf(r.Write([]byte("y"))), syscall.EBADF},
		{r.Truncate(0), syscall.EINVAL},
		{errOf(r.Seek(-1, io.SeekStart)), syscall.EINVAL},
		{errOf(r.ReadDir(1)), syscall.ENOTDIR},
	} {
		if !errors.Is(test.got, test.want) {
			t.Errorf("case %d: got %v, want %v", i, test.got, test.want)
		}
	}
	wantContent(t, v, "file", "x")
}

func TestWritesStampTimes(t *testing.T) {
	store := t.TempDir()
	v := open(t, store, fs.Options{Create: true})
	write := func(f *fs.File) (last time.Time) {
		must(t, errOf(f.Write([]byte("first"))))
		last = time.Now()
		must(t, errOf(f.Write([]byte("second"))))
		return last
	}
	set, err := v.Create("set")
	must(t, err)
	write(set)
	past := time.Unix(1e9, 0)
	must(t, v.Chtimes("set", past, past), set.Close())

	stamped, err := v.Create("stamped")
	must(t, err, v.Chtimes("stamped", past, past))
	last := write(stamped)
	mtime := stat(t, v, "stamped").ModTime()
	if mtime.Before(last) {
		t.Errorf("mtime %v is before the last write, at %v", mtime, last)
	}
	must(t, v.CreateSnapshot("s"))
	last = write(stamped)
	must(t, v.Close())

	v = open(t, store, fs.Options{})
	if got := stat(t, v, "set").ModTime(); !got.Equal(past) {
		t.Errorf("an earlier write overrode Chtimes: %v", got)
	}
	if got := stat(t, v, ".snapshots/s/stamped").ModTime(); !got.Equal(mtime) {
		t.Errorf("the snapshot has mtime %v, want %v", got, mtime)
	}
	if got := stat(t, v, "stamped").ModTime(); got.Before(last) {
		t.Errorf("closing the volume lost the time of an open file's write: %v", got)
	}
}

func TestAppendIsAtomic(t *testing.T) {
	const writers, records, recordSize = 4, 200, 1000
	v := newVolume(t)
	var done sync.WaitGroup
	for i := range writers {
		done.Go(func() {
			f, err := v.OpenFile("log", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
			for n := 0; n < records && err == nil; n++ {
				_, err = f.Write(bytes.Repeat([]byte{byte('a' + i)}, recordSize))
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
	done.Wait()
	log, err := v.ReadFile("log")
	must(t, err)
	if len(log) != writers*records*recordSize {
		t.Fatalf("the log has %d bytes", len(log))
	}
	for record := range slices.Chunk(log, recordSize) {
		if bytes.Count(record, record[:1]) != recordSize {
			t.Fatalf("a record is mixed: %s", record)
		}
	}
}
