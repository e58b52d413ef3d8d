package integration

import (
	"context"
	"os"
	"sync"
	"testing"
	"time"
)

// keepFull takes whatever room appears, as a log does, until it is stopped.
func (d *disk) keepFull() (stop func()) {
	d.hog()
	file := value(os.Create(d.v.dir + "/disk/log"))
	ctx, cancel := context.WithCancel(d.v.t.Context())
	var writer sync.WaitGroup
	writer.Go(func() {
		defer func() { _ = file.Close() }() // it holds nothing that matters
		for chunk := make([]byte, 64<<10); ctx.Err() == nil; {
			if _, err := file.Write(chunk); err != nil {
				time.Sleep(time.Millisecond)
			}
		}
	})
	return func() {
		cancel()
		writer.Wait()
	}
}

func TestShrinkingLittleMetadataDoesNotRiskTheReserve(t *testing.T) {
	t.Parallel()
	v, d := onDisk(t, 80*miB)
	v.mount()
	v.write("data", noise(1, 8*miB))
	v.sh("mkdir mnt/names; cd mnt/names; seq -f %0200g 1000 | xargs touch; rdcfs sync ..")
	stop := d.keepFull()
	defer stop()
	v.sh("rdcfs gc mnt")
	if size := value(os.Stat(v.store + "/reserve")).Size(); size < 12*miB {
		t.Errorf("the reserve has %d bytes left", size)
	}
	stop()
	v.sh("rm disk/log disk/hog*")
}
