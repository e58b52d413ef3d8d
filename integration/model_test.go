package integration

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

var modelSteps = flag.Int("model-steps", 4000, "operations in the model test")

// step is one operation, with all its choices made, that can run under any root.
type step struct {
	name string
	run  func(root string) (result string, err error)
}

type stepMaker struct{ *rand.Rand }

func (m stepMaker) path() string {
	return filepath.Join([]string{"", "", "", "a", "a", "b", "a/b"}[m.IntN(7)], string(rune('a'+m.IntN(6))))
}

// offset favours the edges of pages and blocks.
func (m stepMaker) offset() int64 {
	unit := []int64{1, 4 * kiB, blockSize, blockSize}[m.IntN(4)]
	return max(m.Int64N(10*blockSize)/unit*unit+[]int64{0, 0, 0, -1, 1}[m.IntN(5)], 0)
}

// data repeats often, so that blocks are shared.
func (m stepMaker) data() []byte {
	size := int(m.offset()) + 1
	if m.IntN(8) == 0 {
		return make([]byte, size)
	}
	return []func(uint64, int) []byte{text, noise}[m.IntN(2)](m.Uint64N(4), size)
}

func (m stepMaker) step() step {
	p, q, offset, other, data := "/"+m.path(), "/"+m.path(), m.offset(), m.offset(), m.data()
	variant, attr := m.IntN(12), fmt.Sprint("user.", m.IntN(3))
	plain := func(name string, run func(root string) error) step {
		return step{fmt.Sprint(name, " ", p, " ", q, " ", offset, other, len(data), variant), func(root string) (string, error) { return "", run(root) }}
	}
	onFile := func(name string, use func(root string, file *os.File) error) step {
		return plain(name, func(root string) error {
			return withFile(root+p, os.O_RDWR, func(file *os.File) error { return use(root, file) })
		})
	}
	switch m.IntN(24) {
	case 20, 21:
		return onFile("overwrite stored pages", func(_ string, file *os.File) (err error) {
			for i := int64(0); i <= int64(variant%4) && err == nil; i++ {
				if err = file.Sync(); err == nil {
					_, err = file.WriteAt(noise(uint64(other+i), pageSize), (offset/pageSize+i*int64(variant))*pageSize)
				}
			}
			return err
		})
	case 22, 23:
		return onFile("shifted copy", func(root string, file *os.File) error {
			content, err := io.ReadAll(io.LimitReader(file, 20*blockSize))
			if err := cmp.Or(err, file.Sync()); err != nil {
				return err
			}
			return writeSynced(root+q, slices.Insert(content, min(int(other)/4, len(content)), data[:len(data)%5000]...))
		})
	case 0, 1, 2, 3:
		return plain("write", func(root string) error { return writeAt(root+p, offset, data) })
	case 4:
		flags := []int{os.O_APPEND, os.O_TRUNC, os.O_EXCL, os.O_SYNC}[variant%4]
		return plain("open", func(root string) error {
			return withFile(root+p, os.O_WRONLY|os.O_CREATE|flags, func(file *os.File) error {
				_, err := file.Write(data)
				return err
			})
		})
	case 5, 6:
		return step{"read " + p, func(root string) (string, error) {
			got, err := readAt(root+p, offset, len(data))
			return fmt.Sprintf("%d bytes, %x", len(got), sha256.Sum256(got)), err
		}}
	case 7:
		return plain("truncate", func(root string) error { return os.Truncate(root+p, offset) })
	case 8:
		mode := []uint32{0, unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE}[variant%3]
		return onFile("fallocate", func(_ string, file *os.File) error { return unix.Fallocate(int(file.Fd()), mode, offset, other) })
	case 9:
		return onFile("mmap", func(_ string, file *os.File) error {
			room := value(file.Stat()).Size() - offset
			if room <= 0 {
				return nil
			}
			return value(writeMapped(file, offset, data[:min(int64(len(data)), room)]))()
		})
	case 10, 11:
		return onFile("copy_file_range", func(root string, file *os.File) error {
			return withFile(root+q, os.O_WRONLY|os.O_CREATE, func(target *os.File) (err error) {
				from, to := offset, other
				for n := 1; n > 0 && err == nil && from < offset+int64(len(data)); {
					n, err = unix.CopyFileRange(int(file.Fd()), &from, int(target.Fd()), &to, len(data)-int(from-offset), 0)
				}
				return err
			})
		})
	case 12:
		return plain("mkdir", func(root string) error { return unix.Mkdir(root+p, 0o700|uint32(variant)) })
	case 13:
		return plain("remove", func(root string) error { return unix.Unlinkat(unix.AT_FDCWD, root+p, variant%2*unix.AT_REMOVEDIR) })
	case 14, 15:
		flags := []uint{0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE}[variant%4]
		return plain("rename", func(root string) error { return unix.Renameat2(unix.AT_FDCWD, root+p, unix.AT_FDCWD, root+q, flags) })
	case 16:
		if variant < 3 {
			return plain("symlink", func(root string) error { return unix.Symlink(filepath.Base(q), root+p) })
		}
		return plain("link", func(root string) error { return unix.Link(root+p, root+q) })
	case 17:
		return plain("chmod", func(root string) error { return unix.Chmod(root+p, 0o700|uint32(variant*5)) })
	case 18:
		if variant < 4 {
			return plain("removexattr", func(root string) error { return unix.Lremovexattr(root+p, attr) })
		}
		return plain("setxattr", func(root string) error { return unix.Lsetxattr(root+p, attr, data[:len(data)%50], variant%3) })
	}
	return step{"stat " + p, func(root string) (string, error) {
		var st unix.Stat_t
		err := unix.Lstat(root+p, &st)
		if st.Mode&unix.S_IFMT == unix.S_IFDIR {
			return fmt.Sprint(st.Mode, st.Nlink), err
		}
		return fmt.Sprint(st.Mode, st.Nlink, st.Size), err
	}}
}

func (s step) outcome(root string) string {
	result, err := s.run(root)
	var errno syscall.Errno
	if errors.As(err, &errno) {
		return errno.Error()
	}
	return fmt.Sprint(result, cmp.Or(err, errors.New("")))
}

func TestRandomOperationsMatchAPlainDirectory(t *testing.T) {
	t.Parallel()
	v, m := mounted(t), stepMaker{rand.New(rand.NewPCG(*seed, 0))}
	plain := v.dir + "/plain"
	must(t, os.Mkdir(plain, 0o755))
	snapshots := map[string]listing{}
	compare := func() {
		list(t, plain, withoutTimes).expectAt(t, v.mnt, withoutTimes)
		for name, want := range snapshots {
			want.expectAt(t, v.path(".snapshots/"+name), withoutTimes)
		}
	}
	for i := range *modelSteps {
		s := m.step()
		if got, want := s.outcome(v.mnt), s.outcome(plain); got != want {
			t.Fatalf("step %d, %s: got %q, want %q", i, s.name, got, want)
		}
		if i%50 != 49 {
			continue
		}
		name := fmt.Sprint("s", m.IntN(5))
		switch choice := m.IntN(8); {
		case choice == 0:
			v.twice(compare)
		case choice == 1:
			v.rdcfs("codec", "set", "-r", codecs[m.IntN(len(codecs))], "mnt").expect(t, 0)
		case choice == 2:
			v.sh("rdcfs gc mnt; rdcfs fsck mnt")
		case snapshots[name] == nil:
			v.rdcfs("snapshot", "create", "mnt", name).expect(t, 0)
			snapshots[name] = list(t, plain, withoutTimes)
			v.sh("cp -a plain " + name)
		case choice == 3:
			v.unmount()
			v.sh("rdcfs snapshot restore store " + name + "; rm -r plain; cp -a " + name + " plain")
			v.mount()
			compare()
		default:
			v.sh("rdcfs snapshot delete mnt " + name + "; rm -r " + name)
			delete(snapshots, name)
		}
	}
	v.twice(compare)
}
