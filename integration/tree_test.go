package integration

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestGoSourceTreeComesBackIdenticalAndSmall(t *testing.T) {
	long(t)
	t.Parallel()
	needFUSE(t)
	v, source := newVolume(t), goSource(t)
	v.sh(fmt.Sprintf("tar -cf src.tar --mode=u+w -C %q .; rdcfs mount store mnt; rdcfs umount mnt", source))
	if empty := v.sh("du -sk store | cut -f1"); len(empty) > len("16384\n") || empty > "16384\n" {
		t.Errorf("an empty store takes %s KiB", empty)
	}
	empty := v.storeSize()
	v.sh("rdcfs mount store mnt; tar -xf src.tar -C mnt; rdcfs umount mnt")
	grown, tarSize := v.storeSize()-empty, value(os.Stat(v.dir+"/src.tar")).Size()
	t.Logf("the store grew by %.1f%% of the tar", 100*float64(grown)/float64(tarSize))
	if grown > tarSize*48/100 {
		t.Errorf("the store grew by %d bytes for a tar of %d", grown, tarSize)
	}
	v.sh(fmt.Sprintf("rdcfs mount store mnt; [ $(id -u) != 0 ] || tar -df src.tar -C mnt; diff -r %q mnt", source))
}

var codecs = []string{"rdc", "rdc-max", "lzw", "rlw", "rle", "auto", "zstd", "none"}

// mixedData has blocks that every codec shrinks, and blocks that none does.
func mixedData(seed uint64) []byte {
	runs := []byte(strings.Repeat(strings.Repeat("r", 200)+fmt.Sprint(seed), 400))
	return append(append(text(seed, 5*blockSize+77), noise(seed, 2*blockSize)...), runs...)
}

func TestEachCodecSurvivesARemount(t *testing.T) {
	t.Parallel()
	v, data := mounted(t), mixedData(1)
	for _, name := range codecs {
		v.write(name, nil)
		must(t, unix.Setxattr(v.path(name), "user.rdcfs.codec", []byte(strings.ToUpper(name)), 0))
		v.write(name, data)
	}
	v.twice(func() {
		for _, name := range codecs {
			v.expectFile(name, data)
			if got := v.sh("rdcfs codec get mnt/" + name); strings.Fields(got)[0] != name {
				t.Errorf("the codec of %s is %q", name, got)
			}
			u := v.usage(name)
			if shrank := u.Stored < u.Logical; len(u.Codecs) != 1 || u.Codecs[name].Logical != int64(len(data)) || shrank == (name == "none") {
				t.Errorf("%s: %+v", name, u)
			}
			if du := v.stat(name).Blocks * 512; du < u.Stored || du > u.Logical+kiB {
				t.Errorf("%s: du says %d for %d stored bytes", name, du, u.Stored)
			}
		}
	})
}

func TestCodecIsInheritedAndMixedWithinAFile(t *testing.T) {
	t.Parallel()
	v, data := mounted(t, "--codec", "LZW"), text(1, 4*blockSize)
	v.sh("mkdir mnt/dir; rdcfs codec set zstd mnt/dir; mkdir mnt/dir/sub; touch mnt/dir/sub/file")
	v.write("mixed", data[:2*blockSize])
	must(t, unix.Setxattr(v.path("mixed"), "user.rdcfs.codec", []byte("rlw\n"), 0))
	must(t, writeAt(v.path("mixed"), 2*blockSize, data[2*blockSize:]))
	expectErrno(t, "an unknown codec", unix.Setxattr(v.path("mixed"), "user.rdcfs.codec", []byte("gzip"), 0), unix.EINVAL)
	v.rdcfs("codec", "set", "gzip", "mnt/mixed").expect(t, 2, codecs...)
	v.twice(func() {
		v.rdcfs("codec", "get", "mnt/dir/sub/file").expect(t, 0, "zstd")
		v.expectFile("mixed", data)
		if u := v.usage("mixed"); u.Codecs["lzw"].Logical != 2*blockSize || u.Codecs["rlw"].Logical != 2*blockSize {
			t.Errorf("%+v", u)
		}
	})
	v.sh("cp mnt/mixed mnt/dir/copy")
	if u := v.usage("dir/copy"); len(u.Codecs) != 1 || u.Codecs["zstd"].Logical != 4*blockSize {
		t.Errorf("a copy does not take its directory's codec: %+v", u)
	}
}

func TestRecodingInUseKeepsDataAndTimes(t *testing.T) {
	t.Parallel()
	v, data := mounted(t), text(1, 4*miB)
	v.sh("mkdir mnt/dir; seq 100000 > mnt/dir/still; ln -s still mnt/dir/link")
	v.write("dir/busy", data)
	before := v.stat("dir/still")
	recoded := make(chan outcome)
	go func() { recoded <- v.rdcfs("codec", "set", "-r", "lzw", "mnt/dir") }()
	for i, done := uint64(0), false; !done; i++ {
		offset := int(i*70001) % (len(data) - 5000)
		copy(data[offset:], text(100+i, 5000))
		must(t, writeAt(v.path("dir/busy"), int64(offset), data[offset:offset+5000]))
		select {
		case result := <-recoded:
			done = result.expect(t, 0, "2 files") != ""
		default:
		}
	}
	v.twice(func() {
		v.expectFile("dir/busy", data)
		if u := v.usage("dir"); len(u.Codecs) != 1 || u.Codecs["lzw"].Logical != u.Logical {
			t.Errorf("%+v", u)
		}
		if after := v.stat("dir/still"); after.Mtim != before.Mtim || after.Ctim != before.Ctim {
			t.Errorf("the times were %v, and are %v", before, after)
		}
		v.rdcfs("codec", "set", "-r", "lzw", "mnt/dir").expect(t, 0, " 0 B recoded")
	})
}
