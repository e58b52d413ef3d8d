package integration

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

var freeze = flag.String("freeze", "", "as root, add stores of today's format to testdata under this `name`")

// Each store has a checkpoint, a log after it, an index and history. Anyone may read its files.
func TestFreeze(t *testing.T) {
	if *freeze == "" {
		t.Skip("this makes test data, and needs -freeze")
	}
	path := value(filepath.Abs("testdata/" + *freeze))
	for suffix, v := range map[string]*volume{"": newVolume(t), "-encrypted": newEncrypted(t)} {
		v.fillToFreeze()
		v.sh("rdcfs push mnt remote; echo last > mnt/last; rdcfs push mnt remote")
		v.remount()
		trees := v.treesToFreeze()
		v.unmount()
		v.archive(path+suffix, trees)
	}
	v := newVolume(t)
	v.fillToFreeze()
	v.remount()
	// A run of small syncs puts blocks into the journal.
	v.sh("dd if=odd/numbers of=mnt/synced bs=2k oflag=sync; rdcfs sync mnt")
	trees, exited := v.treesToFreeze(), v.exited
	v.kill()
	<-exited
	v.archive(path+"-crashed", trees)
}

func (v *volume) fillToFreeze() {
	t := v.t
	v.mount()
	v.sh(oddTree + `cd odd; seq 9000 > numbers; setfattr -x trusted.secret numbers; chmod o+r nothing; rm new*; echo odd > 'Grüße, 世界'
		cd ..; cp -a odd mnt/; mkdir mnt/codecs`)
	for i, name := range codecs {
		v.write("codecs/"+name, nil)
		must(t, unix.Setxattr(v.path("codecs/"+name), "user.rdcfs.codec", []byte(name), 0))
		v.write("codecs/"+name, slices.Concat(text(uint64(i), blockSize), bytes.Repeat([]byte{'r'}, blockSize), noise(1, 300)))
	}
	v.sh(`cp mnt/codecs/rdc mnt/shared; rdcfs snapshot create mnt first; echo more >> mnt/odd/numbers; rdcfs gc mnt
		rdcfs snapshot create mnt second; rm mnt/odd/tiny; mv mnt/odd/dir mnt/moved; truncate -s 20000 mnt/shared
		rdcfs snapshot hold mnt first; echo flagged > mnt/flagged; chattr +iad mnt/flagged; cp odd/numbers mnt/patched; sync mnt/patched`)
	// Both leave slots that are made of pieces.
	must(t, writeAt(v.path("patched"), blockSize+4*kiB, text(9, 4*kiB)))
	from, to := value(os.Open(v.path("odd/numbers"))), value(os.Create(v.path("shifted")))
	value(unix.CopyFileRange(int(from.Fd()), new(int64(777)), int(to.Fd()), nil, 2*blockSize+5, 0))
	must(t, from.Close())
	must(t, to.Close())
}

func (v *volume) treesToFreeze() frozenTrees {
	trees := frozenTrees{}
	for _, top := range []string{"", ".snapshots/first", ".snapshots/second"} {
		trees[top] = list(v.t, v.path(top), withIdentity)
	}
	return trees
}

func (v *volume) archive(path string, trees frozenTrees) {
	v.sh(fmt.Sprintf(`set -C; shopt -s nullglob
		tar -cS --exclude=reserve --exclude=log --exclude=control store remot[e] passwor[d] | gzip -9n > %q.tar.gz`, path))
	must(v.t, os.WriteFile(path+".json", value(json.MarshalIndent(trees, "", " ")), 0o644))
}
