package integration

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func kernelIsAtLeast(major, minor int) bool {
	var name unix.Utsname
	var have [2]int
	value(0, unix.Uname(&name))
	value(fmt.Sscanf(string(name.Release[:]), "%d.%d", &have[0], &have[1]))
	return have[0] > major || have[0] == major && have[1] >= minor
}

// options returns those of the mount, and not of its filesystem.
func (v *volume) options() string {
	_, rest, _ := strings.Cut(string(value(os.ReadFile("/proc/self/mountinfo"))), " "+v.mnt+" ")
	options, _, _ := strings.Cut(rest, " ")
	return options
}

func TestKernelRenamesWithAWhiteout(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := mounted(t)
	v.sh("cd mnt; mkdir dir; echo data > file; touch taken")
	rename := func(from, to string, flags uint) error {
		return unix.Renameat2(0, v.path(from), 0, v.path(to), unix.RENAME_WHITEOUT|flags)
	}
	expectErrno(t, "a name that is taken", rename("file", "taken", unix.RENAME_NOREPLACE), syscall.EEXIST)
	must(t, errors.Join(rename("file", "taken", 0), rename("dir", "moved", unix.RENAME_NOREPLACE)))
	v.twice(func() {
		v.expectFile("taken", []byte("data\n"))
		for _, name := range []string{"file", "dir"} {
			if st := v.stat(name); st.Mode != syscall.S_IFCHR || st.Rdev != 0 {
				t.Errorf("%s is no whiteout: %+v", name, st)
			}
		}
	})
}

func TestOverlayWithItsUpperLayerHere(t *testing.T) {
	t.Parallel()
	needRoot(t)
	needTools(t, "unshare", "mount")
	v := mounted(t)
	inOverlay := func(script string) string {
		return v.sh(`unshare -m sh -ec 'mount -t overlay none -o lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work merged
			cd merged; ` + script + `; cd ..; umount merged'`)
	}
	v.sh("mkdir -p lower/dir merged mnt/upper mnt/work; for f in changed moved removed dir/old; do echo lower > lower/$f; done")
	inOverlay("echo upper >> changed; mv moved renamed; rm -r removed dir; mkdir dir; touch dir/new")
	v.twice(func() {
		if got := inOverlay("find . -type f | sort; cat changed renamed"); got != "./changed\n./dir/new\n./renamed\nlower\nupper\nlower\n" {
			t.Error(got)
		}
	})
}

func (v *volume) handleOf(name string) unix.FileHandle {
	v.t.Helper()
	handle, _, err := unix.NameToHandleAt(0, v.path(name), 0)
	must(v.t, err)
	return handle
}

// readHandle returns a file's content, or a directory's path.
func (v *volume) readHandle(handle unix.FileHandle) (text string, err error) {
	err = withFile(v.mnt, os.O_RDONLY, func(root *os.File) error {
		fd, err := unix.OpenByHandleAt(int(root.Fd()), handle, unix.O_RDONLY|unix.O_CLOEXEC)
		if err != nil {
			return err
		}
		file := os.NewFile(uintptr(fd), "a handle")
		data, err := io.ReadAll(file)
		if text = string(data); errors.Is(err, syscall.EISDIR) {
			text, err = os.Readlink(fmt.Sprint("/proc/self/fd/", fd))
		}
		return errors.Join(err, file.Close())
	})
	return text, err
}

func TestKernelOpensHandlesAcrossRemounts(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := mounted(t)
	v.sh("mkdir -p mnt/a/b; echo old > mnt/a/b/file; rdcfs snapshot create mnt s; echo new > mnt/a/b/file; touch mnt/gone")
	file, dir, gone := v.handleOf("a/b/file"), v.handleOf("a/b"), v.handleOf("gone")
	oldFile, oldDir := v.handleOf(".snapshots/s/a/b/file"), v.handleOf(".snapshots/s/a/b")
	v.sh("cd mnt; rm gone; touch gone; mv a moved")
	v.twice(func() {
		v.stat(".snapshots") // no listing would give the kernel this name
		for want, handle := range map[string]unix.FileHandle{"new\n": file, "old\n": oldFile, v.path("moved/b"): dir, v.path(".snapshots/s/a/b"): oldDir} {
			if got, err := v.readHandle(handle); got != want || err != nil {
				t.Errorf("got %q, want %q: %v", got, want, err)
			}
		}
	})
	_, err := v.readHandle(gone)
	expectErrno(t, "a deleted file", err, syscall.ESTALE)

	// As after a crash, the store goes back, and gives a number to another file.
	v.unmount()
	v.sh("cp -a store earlier")
	v.mount()
	v.write("lost", nil)
	lost, number := v.handleOf("lost"), v.stat("lost").Ino
	v.unmount()
	v.sh("rm -r store; mv earlier store")
	v.mount()
	if v.write("other", nil); v.stat("other").Ino != number {
		t.Fatal("the number was not given again")
	}
	_, err = v.readHandle(lost)
	expectErrno(t, "a file that was lost", err, syscall.ESTALE)
}

// birth returns the zero time if it is unknown.
func (v *volume) birth(name string) time.Time {
	var st unix.Statx_t
	must(v.t, unix.Statx(0, v.path(name), unix.AT_SYMLINK_NOFOLLOW, unix.STATX_BASIC_STATS|unix.STATX_BTIME, &st))
	if plain := v.stat(name); st.Size != uint64(plain.Size) || st.Ino != plain.Ino || unix.Mkdev(st.Rdev_major, st.Rdev_minor) != plain.Rdev {
		v.t.Errorf("statx says %+v, and stat %+v", st, plain)
	}
	if st.Mask&unix.STATX_BTIME == 0 {
		return time.Time{}
	}
	return time.Unix(st.Btime.Sec, int64(st.Btime.Nsec))
}

func TestKernelTellsBirthTimesIfItAsks(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	before := time.Now().Add(-time.Second) // the kernel's clock is coarse
	v.sh("mkdir src mnt/dir; echo data > mnt/file; ln -s file mnt/link; touch src/imported; rdcfs import mnt src /")
	after := time.Now()
	v.sh("cd mnt; echo more >> file; touch -d 2001-01-01 file dir imported; rdcfs snapshot create . s")
	v.twice(func() {
		for _, name := range []string{"dir", "file", "link", "imported", ".snapshots/s/file"} {
			if birth := v.birth(name); kernelIsAtLeast(6, 6) && (birth.Before(before) || birth.After(after)) || !kernelIsAtLeast(6, 6) && !birth.IsZero() {
				t.Errorf("%s was made between %v and %v, and not at %v", name, before, after, birth)
			}
		}
	})
}

func TestNoFileIsWrittenBeforeItIsMade(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	for i := range 50 {
		v.write(fmt.Sprint(i), []byte("data"))
		if st := v.stat(fmt.Sprint(i)); st.Mtim.Nano() < st.Atim.Nano() || time.Unix(st.Ctim.Unix()).Before(v.birth(fmt.Sprint(i))) {
			t.Fatalf("a file that was made at %v has %+v", v.birth(fmt.Sprint(i)), st)
		}
	}
}

func TestFilesOfFormat1HaveNoBirthTime(t *testing.T) {
	t.Parallel()
	v := newVolume(t)
	v.sh(fmt.Sprintf("tar -xzf %q/testdata/format1.tar.gz", value(os.Getwd())))
	v.mount()
	if v.write("new", nil); !v.birth(".").IsZero() {
		t.Errorf("the root was made at %v", v.birth("."))
	}
}

func TestKernelAccessTimesAreAsTheTableSays(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	read := func(name string, flags int) (moved bool) {
		before := v.stat(name)
		must(t, withFile(v.path(name), flags, func(f *os.File) error {
			_, err := io.ReadAll(f)
			return err
		}))
		after := v.stat(name)
		if after.Mtim != before.Mtim || after.Ctim != before.Ctim {
			t.Errorf("reading changed %+v to %+v", before, after)
		}
		return after.Atim != before.Atim
	}
	for _, c := range []struct {
		option, shown string
		first, second bool
	}{
		{"defaults", "noatime", false, false}, {"ro,relatime", "relatime", false, false},
		{"relatime", "relatime", true, false}, {"nodiratime", "relatime", true, false}, {"strictatime", "", true, true},
	} {
		v.remount()
		v.sh("echo data > mnt/file; touch -a -d 2001-01-01 mnt/file")
		v.remount("-o", c.option)
		if !strings.HasSuffix(v.options(), c.shown) || read("file", syscall.O_NOATIME) || read("file", 0) != c.first || read("file", 0) != c.second {
			t.Errorf("%+v does not hold under %s", c, v.options())
		}
	}
	for i := range 20 { // most are made and written within one tick of the kernel's clock
		v.write(fmt.Sprint(i), []byte("data"))
	}
	v.remount("-o", "relatime")
	for i := range 20 {
		if !read(fmt.Sprint(i), 0) {
			t.Error("the first reading of a new file did not count")
		}
	}
	must(t, v.chattr("file", noAtime))
	last := v.stat("file").Atim
	if v.remount("-o", "strictatime"); read("file", 0) || v.stat("file").Atim != last {
		t.Error("the access time was not kept")
	}
}

func TestSetuidBitsAreClearedAsOnExt4(t *testing.T) {
	t.Parallel()
	needTools(t, "setfattr", "setpriv", "fallocate")
	if !kernelIsAtLeast(6, 2) {
		lacking(t, "Linux 6.2, from which ext4 has these rules")
	}
	v, _ := onDisk(t, 128*miB)
	v.mount("-o", "allow_other")
	changes := func(dir string) string {
		return v.sh("cd " + dir + `
			for who in "" "--reuid 65534 --regid 65534 --clear-groups" "--reuid 65534 --regid 65534 --groups 5" "--bounding-set -fsetid"; do
			for file in 6666 2676 6777:capable; do
			for change in "echo >> f" "truncate -s 1 f" "fallocate -l 9999 f" "dd if=/dev/zero of=f bs=4k count=1 oflag=direct conv=notrunc status=none"; do
				echo data > f; chgrp 5 f; chmod ${file%:*} f
				[[ $file != *:* ]] || setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 f
				setpriv $who sh -c "$change"
				echo "$who: $change: $file:" $(stat -c %a f; getfattr -m capability f)
			done; done; done
			chmod 6766 f; chown 1 f; stat -c %a f; chmod 6777 f; chown : f; stat -c %a f`)
	}
	got := strings.Split(changes("mnt"), "\n")
	for i, want := range strings.Split(changes("disk"), "\n") {
		if got[i] != want {
			t.Errorf("got  %s\nwant %s", got[i], want)
		}
	}
}

func TestKernelRemountsReadOnlyAndBack(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := mounted(t, "-o", "nosuid")
	v.sh("ln -s $(command -v rdcfs) mount.fuse.rdcfs")
	remount := func(options string) outcome {
		return v.run("./mount.fuse.rdcfs", v.store, v.mnt, "-o", "remount,user_id=0,group_id=0,default_permissions,max_read=1048576,"+options)
	}
	readOnly := func() {
		// A child that another test is starting holds this process's files for a moment.
		eventually(t, "the mount is read-only", func() bool { return remount("ro").status == 0 })
		expectErrno(t, "a write", os.WriteFile(v.path("new"), nil, 0o644), syscall.EROFS)
	}
	exit := v.startWriter("mapped", "first")
	remount("ro").expect(t, 1, "open for writing")
	exit()
	readOnly()
	v.rdcfs("snapshot", "create", "mnt", "s").expect(t, 1, "read-only")
	remount("rw,codec=lzw").expect(t, 1, "cannot change the codec")
	remount("rw,allow_other").expect(t, 1, "cannot add allow_other")
	remount("rw,suid,relatime").expect(t, 0)
	if v.sh("touch -d 2001-01-01 mnt/first; head -c 1 mnt/first"); v.stat("first").Atim.Sec < 1e9 || !strings.HasPrefix(v.options(), "rw,nosuid") {
		t.Errorf("the options are %s, and the file is %+v", v.options(), v.stat("first"))
	}
	v.startWriter("mapped", "second")()
	readOnly()
	v.kill()

	v.mount("-o", "ro")
	v.expectFile("first", scattered())
	v.expectFile("second", scattered())
	remount("ro,noexec").expect(t, 0)
	remount("rw").expect(t, 1, "cannot become writable")
}

func TestStatSuggestsReadingABlockAtATime(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	if v.write("file", nil); v.stat("file").Blksize != blockSize {
		t.Errorf("st_blksize is %d", v.stat("file").Blksize)
	}
}

func TestMountsThatTheManualLists(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := mounted(t, "-o", "nosymfollow")
	v.try("touch mnt/file; ln -s file mnt/link; cat mnt/link").expect(t, 1, "Too many levels")
	v.try("ln -s $(command -v rdcfs) mount.rdcfs; ./mount.rdcfs other elsewhere -N /proc/self/ns/mnt").expect(t, 2, "nsenter")
}
