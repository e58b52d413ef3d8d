package integration

import (
	"context"
	"io"
	"os"
	"os/exec"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Such a seek holds its file's lock while it waits like a write, and before Linux 6.16 a snapshot waits for that lock.
func TestKernelTakesSnapshotsBesideSeeksToTheEnd(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	var seekers sync.WaitGroup
	defer seekers.Wait()
	defer stop()
	for _, name := range []string{"a", "b", "c"} {
		file := value(os.Create(v.path(name)))
		seekers.Go(func() {
			defer func() { _ = file.Close() }() // it holds nothing that matters
			if err := seekToTheEnd(ctx, file); err != nil {
				t.Error(err)
			}
		})
	}
	for _, name := range []string{"first", "second", "third"} {
		// Writing this back takes long enough for a seek to begin meanwhile.
		v.startWriter("open", name)
		if output, err := exec.CommandContext(ctx, program, "snapshot", "create", v.mnt, name).CombinedOutput(); err != nil {
			_ = unix.Unmount(v.mnt, unix.MNT_FORCE|unix.MNT_DETACH) // nothing else ends the seeks
			t.Fatalf("snapshot %s: %v: %s", name, err, output)
		}
		v.expectScattered("mnt/.snapshots/" + name + "/" + name)
	}
}

func seekToTheEnd(ctx context.Context, file *os.File) error {
	for ; ctx.Err() == nil; time.Sleep(100 * time.Microsecond) {
		if _, err := file.Stat(); err != nil {
			return err
		} else if _, err := file.Seek(0, io.SeekEnd); err != nil {
			return err
		}
	}
	return nil
}
