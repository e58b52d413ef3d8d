package integration

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// noise returns bytes that do not shrink.
func noise(seed uint64, size int) []byte {
	data := make([]byte, size)
	value(rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, seed))).Read(data))
	return data
}

// text returns bytes that shrink to about half, have no zeros, and in which no block recurs.
func text(seed uint64, size int) []byte {
	data := noise(seed, size)
	for i := range data {
		if data[i] = 'a' + data[i]%26; i%64 >= 24 {
			data[i] = "                    and so on, and so on"[i%64-24]
		}
	}
	return data
}

// firstDifference returns -1 if a and b are equal.
func firstDifference(a, b []byte) int {
	if string(a) == string(b) {
		return -1
	}
	i := 0
	for i < len(a) && i < len(b) && a[i] == b[i] {
		i++
	}
	return i
}

// listing describes each file of a tree by its path.
type listing map[string]string

// detail says what a listing covers besides types, modes, owners, content, links and attributes.
type detail int

const (
	withoutTimes detail = iota
	withMtimes
	withIdentity // inode numbers and ctimes too
)

func list(t *testing.T, root string, d detail) listing {
	t.Helper()
	found, firstName := listing{}, map[uint64]string{}
	must(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		var st unix.Stat_t
		if err == nil {
			err = unix.Lstat(path, &st)
		}
		if err != nil {
			return err
		}
		name := strings.TrimPrefix(path, root)
		if _, ok := firstName[st.Ino]; !ok {
			firstName[st.Ino] = name
		}
		line := fmt.Sprintf("mode %o, owner %d:%d, device %d, same as %q", st.Mode, st.Uid, st.Gid, st.Rdev, firstName[st.Ino])
		if d >= withMtimes {
			line += fmt.Sprintf(", mtime %v", st.Mtim)
		}
		if d >= withIdentity {
			line += fmt.Sprintf(", inode %d, ctime %v", st.Ino, st.Ctim)
		}
		content, err := describeContent(path, &st)
		found[name] = line + content + describeXattrs(path)
		return err
	}))
	return found
}

func describeContent(path string, st *unix.Stat_t) (string, error) {
	switch st.Mode & unix.S_IFMT {
	case unix.S_IFREG:
		data, err := os.ReadFile(path)
		return fmt.Sprintf(", %d links, %d bytes, %x", st.Nlink, st.Size, sha256.Sum256(data)), err
	case unix.S_IFLNK:
		target, err := os.Readlink(path)
		return fmt.Sprintf(", %d bytes -> %q", st.Size, target), err
	}
	return "", nil
}

func describeXattrs(path string) (description string) {
	size := value(unix.Llistxattr(path, nil))
	if size == 0 {
		return ""
	}
	buf := make([]byte, 64*kiB)
	for _, name := range slices.Sorted(strings.SplitSeq(string(buf[:value(unix.Llistxattr(path, buf))-1]), "\x00")) {
		description += fmt.Sprintf(", %s=%q", name, buf[:value(unix.Lgetxattr(path, name, buf))])
	}
	return description
}

func (want listing) expectAt(t *testing.T, root string, d detail) {
	t.Helper()
	got := list(t, root, d)
	for _, name := range slices.Concat(slices.Sorted(maps.Keys(want)), slices.Sorted(maps.Keys(got))) {
		if got[name] != want[name] {
			t.Fatalf("%s%s\n got: %s\nwant: %s", root, name, got[name], want[name])
		}
	}
}

// oddTree is a script that makes, in "odd", files of every kind that copying tools must keep.
const oddTree = `
mkdir -p odd/dir/deep odd/empty; cd odd
seq 100000 > numbers; : > nothing; echo x > tiny
ln numbers dir/link; ln -s ../numbers dir/symlink; ln -s /nowhere dangling; mkfifo fifo
truncate -s 20M sparse; echo middle | dd of=sparse bs=1 seek=9000000 conv=notrunc status=none
echo odd > "$(printf 'new\nline \377,\\')"; echo long > "dir/$(printf %0255d 7)"
setfattr -n user.note -v hello numbers; setfattr -n user.binary -v 0x00ff00 dir
setfacl -m u:123:r,g:456:rw tiny; setfacl -d -m u:123:rx dir/deep
chmod 4751 nothing; chmod 2755 dir; chmod 1777 empty
if [ "$(id -u)" = 0 ]; then
	mknod null c 1 3; mknod disk b 259 70000; chown 3000000:4000000 sparse; chown -h 7:8 dangling
	setfattr -n trusted.secret -v s numbers
fi
touch -h -d '1969-07-20 20:17:40.123456789' tiny dangling; touch -d '2100-01-01 00:00:00.5' numbers dir
cd ..
`

func needOddTree(t *testing.T) { needTools(t, "setfattr", "setfacl") }

func withFile(path string, flags int, use func(*os.File) error) error {
	file, err := os.OpenFile(path, flags, 0o644)
	if err != nil {
		return err
	}
	return cmp.Or(use(file), file.Close())
}

func writeAt(path string, offset int64, data []byte) error {
	return withFile(path, os.O_WRONLY|os.O_CREATE, func(file *os.File) error {
		_, err := file.WriteAt(data, offset)
		return err
	})
}

func readAt(path string, offset int64, size int) (data []byte, err error) {
	err = withFile(path, os.O_RDONLY, func(file *os.File) (err error) {
		data, err = io.ReadAll(io.NewSectionReader(file, offset, int64(size)))
		return err
	})
	return data, err
}

// writeMapped writes through a shared mapping, and leaves the pages dirty until unmap is called.
func writeMapped(file *os.File, offset int64, data []byte) (unmap func() error, err error) {
	skip := int(offset) % os.Getpagesize()
	mapping, err := unix.Mmap(int(file.Fd()), offset-int64(skip), skip+len(data), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	copy(mapping[skip:], data)
	return func() error { return unix.Munmap(mapping) }, nil
}
