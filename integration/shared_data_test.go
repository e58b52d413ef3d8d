package integration

import (
	"fmt"
	"os"
	"slices"
	"testing"
)

// overwriteHalves replaces the first half of each stored block, in the file and in data.
func (v *volume) overwriteHalves(name string, data []byte, half func(n int) []byte) {
	v.t.Helper()
	v.remount()
	must(v.t, withFile(v.path(name), os.O_WRONLY, func(file *os.File) (err error) {
		for n := 0; n*blockSize < len(data) && err == nil; n++ {
			copy(data[n*blockSize:], half(n))
			_, err = file.WriteAt(half(n), int64(n*blockSize))
		}
		return err
	}))
}

func TestRecodingKeepsShiftedCopiesShared(t *testing.T) {
	t.Parallel()
	v, data := mounted(t), text(1, 4*miB)
	for i := range 12 {
		must(t, writeSynced(v.path(fmt.Sprint(i)), slices.Concat(noise(1, 101*i), data)))
	}
	before := v.settledSize()
	v.sh("rdcfs codec set -r zstd mnt; rdcfs gc mnt")
	if after := v.storeSize(); after > before || len(v.usage("").Codecs) != 1 {
		t.Errorf("%d bytes have become %d, with the codecs %v", before, after, v.usage("").Codecs)
	}
	v.twice(func() { v.expectFile("11", slices.Concat(noise(1, 101*11), data)) })
}

func TestAGoodShiftedCopyHealsItsSnapshots(t *testing.T) {
	t.Parallel()
	v, data := mounted(t), noise(1, 2*miB)
	shifted := slices.Concat([]byte("in front"), data)
	must(t, os.WriteFile(v.dir+"/copy", shifted, 0o644))
	v.writeInOrder("original", data)
	v.sh("rdcfs import mnt copy .; rdcfs snapshot create mnt s")
	v.unmount()
	v.rotBlock(100)
	v.rdcfs("fsck", "store").expect(t, 3, "/copy")
	v.sh("rdcfs import --checksum store copy .; rdcfs fsck --repair store")
	v.mount()
	v.expectFile(".snapshots/s/copy", shifted)
	v.expectFile("original", data)
}

func TestPiecesOfZerosKeepNoBlocks(t *testing.T) {
	t.Parallel()
	for _, snapshot := range []bool{false, true} {
		v, data := mounted(t), make([]byte, 8*miB)
		for at := 0; at < len(data); at += blockSize {
			copy(data[at:], noise(uint64(at), blockSize/2))
		}
		v.write("file", data)
		v.overwriteHalves("file", data, func(int) []byte { return make([]byte, blockSize/2) })
		if snapshot {
			v.sh("rdcfs snapshot create mnt s")
		}
		v.rdcfs("gc", "mnt").expect(t, 0)
		if size, blocks := v.settledSize(), v.stat("file").Blocks; size > miB/4 || !snapshot && blocks > 0 {
			t.Errorf("a file of zeros has %d sectors, and its store %d bytes", blocks, size)
		}
		v.expectFile("file", data)
	}
}
