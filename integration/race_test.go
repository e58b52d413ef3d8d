package integration

import (
	"archive/tar"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// meanwhile runs each step again and again, until one fails or the returned function is called.
func meanwhile(t *testing.T, steps ...func(round int) error) (stop func()) {
	var stopped atomic.Bool
	var running sync.WaitGroup
	for _, step := range steps {
		running.Go(func() {
			for round := 0; !stopped.Load(); round++ {
				if err := step(round); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	stop = func() {
		stopped.Store(true)
		running.Wait()
	}
	t.Cleanup(stop)
	return stop
}

func TestKernelRenamesWhatAnImportHasPutThere(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	// Each member replaces the one before.
	var stream bytes.Buffer
	archive := tar.NewWriter(&stream)
	for i := range int64(1500) {
		must(t, archive.WriteHeader(&tar.Header{Name: "file", Mode: 0o644, ModTime: time.Unix(i, 0), Uid: os.Getuid(), Gid: os.Getgid()}))
	}
	must(t, archive.Close())
	must(t, os.WriteFile(v.dir+"/versions.tar", stream.Bytes(), 0o644))
	var renamed []string
	stop := meanwhile(t, func(round int) error {
		if err := withFile(v.path("file"), os.O_WRONLY|os.O_CREATE, func(*os.File) error { return nil }); err != nil {
			return err
		}
		renamed = append(renamed, fmt.Sprint("aside", round))
		return unix.Rename(v.path("file"), v.path(renamed[round]))
	})
	v.rdcfs("import", "mnt", "versions.tar", ".").expect(t, 0)
	stop()
	for _, name := range renamed {
		var st unix.Stat_t
		if must(t, unix.Stat(v.path(name), &st)); st.Nlink == 0 {
			t.Fatalf("%s leads to a file that has no name", name)
		}
		must(t, withFile(v.path(name), os.O_WRONLY|os.O_APPEND, func(file *os.File) error { _, err := file.WriteString("kept"); return err }))
	}
	v.remount()
	for _, name := range renamed {
		if !bytes.HasSuffix(value(os.ReadFile(v.path(name))), []byte("kept")) {
			t.Fatalf("%s has lost what was appended", name)
		}
	}
}

func TestKernelPutsNothingInASnapshotAheadOfEarlierWrites(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.write("counter", []byte("0"))
	log, other := value(os.Create(v.path("log"))), value(os.Create(v.path("other")))
	stop := meanwhile(t, func(round int) error {
		if _, err := log.WriteString("."); err != nil {
			return err
		} else if err := os.WriteFile(v.path("next"), []byte(strconv.Itoa(round+1)), 0o644); err != nil {
			return err
		}
		return os.Rename(v.path("next"), v.path("counter"))
	}, func(round int) error {
		_, err := other.WriteAt(noise(uint64(round), 100*kiB), int64(round%40)*100*kiB)
		return err
	})
	v.sh("for i in $(seq 12); do rdcfs snapshot create mnt $i; done")
	stop()
	must(t, errors.Join(log.Close(), other.Close()))
	for i := 1; i <= 12; i++ {
		counter := value(strconv.Atoi(string(value(os.ReadFile(v.path(fmt.Sprintf(".snapshots/%d/counter", i)))))))
		if logged := v.stat(fmt.Sprintf(".snapshots/%d/log", i)).Size; int64(counter) > logged {
			t.Errorf("snapshot %d has the counter at %d, and the log at %d", i, counter, logged)
		}
	}
}

func TestKernelCopiesNoZerosFromAFileThatIsCutShort(t *testing.T) {
	t.Parallel()
	v, data := mounted(t), bytes.Repeat([]byte{1}, 4*miB)
	v.sh("touch mnt/from mnt/to; rdcfs codec set lzw mnt/to") // so that the copy takes a while
	for round := range 5 {
		v.write("from", data)
		from, to := value(os.Open(v.path("from"))), value(os.Create(v.path("to")))
		var cut sync.WaitGroup
		cut.Go(func() {
			time.Sleep(time.Duration(round) * time.Millisecond)
			value(0, os.Truncate(v.path("from"), 0))
		})
		copied, err := unix.CopyFileRange(int(from.Fd()), nil, int(to.Fd()), nil, len(data), 0)
		cut.Wait()
		must(t, errors.Join(err, from.Close(), to.Close()))
		v.expectFile("to", data[:copied])
	}
}

func TestKernelListsTheNewParentOfAFolderThatHasMoved(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh("mkdir -p mnt/a/moved mnt/b; ls -a mnt/a/moved; mv mnt/a/moved mnt/b")
	must(t, withFile(v.path("b/moved"), os.O_RDONLY, func(dir *os.File) error {
		listing := make([]byte, pageSize)
		_, err := unix.Getdents(int(dir.Fd()), listing)
		second := listing[binary.NativeEndian.Uint16(listing[16:]):]
		if got, want := binary.NativeEndian.Uint64(second), v.stat("b").Ino; got != want {
			t.Errorf(".. is inode %d, and the parent %d", got, want)
		}
		return err
	}))
}
