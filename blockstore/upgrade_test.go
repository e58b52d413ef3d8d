package blockstore

import (
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// format1Stores returns a closed and a crashed store that the first release wrote, and what both hold.
func format1Stores(t *testing.T) ([]string, model) {
	if password != "" {
		t.Skip("format 1 has no encryption")
	}
	dir, m := t.TempDir(), model{}
	must(t, exec.Command("tar", "-C", dir, "--no-same-owner", "-xzf", "testdata/format1.tar.gz").Run())
	for i := range 12 {
		m[keyName(i)] = i
	}
	return []string{dir + "/closed", dir + "/crashed"}, m
}

func contentsOf(t *testing.T, dir, pattern string) (all []byte) {
	paths, err := filepath.Glob(filepath.Join(dir, pattern))
	must(t, err)
	for _, path := range paths {
		content, err := os.ReadFile(path)
		must(t, err)
		all = append(all, content...)
	}
	return all
}

func TestOnlyWritingUpgradesAndRewritesNoData(t *testing.T) {
	dirs, m := format1Stores(t)
	for _, dir := range dirs {
		data := contentsOf(t, dir, "segments/*")
		for _, step := range []struct {
			opts    Options
			upgrade bool
			format  string
		}{{Options{ReadOnly: true}, false, "format 1"}, {Options{}, true, "format 2"}, {Options{}, false, "format 2"}} {
			s := mustOpen(t, dir, step.opts)
			m.expectIn(t, s)
			closeClean(t, s)
			if s.Upgraded() != step.upgrade || strings.Count(string(contentsOf(t, dir, "format*")), step.format) != 2 {
				t.Errorf("opening with %+v leaves %q", step.opts, contentsOf(t, dir, "format*"))
			}
		}
		if !bytes.Equal(data, contentsOf(t, dir, "segments/*")) {
			t.Error("the segments have changed")
		}

		s := mustOpen(t, dir, Options{})
		must(t, s.Collect(context.Background(), nil))
		segments, err := filepath.Glob(dir + "/segments/*.seg")
		must(t, err)
		for _, path := range segments {
			flipBit(t, path, middle)
		}
		m.expectIn(t, s)
		closeClean(t, s)
	}
}

func TestUpgradeMayBeCutOffAtEveryOperation(t *testing.T) {
	long(t)
	originals, m := format1Stores(t)
	for _, original := range originals {
		for nth, reached := int64(1), true; reached; nth++ {
			var ops atomic.Int64
			dir := copyStore(t, original)
			s, err := open(dir, Options{fault: func(op disk.Op, _ string) error {
				if op != disk.OpRead && ops.Add(1) >= nth {
					return syscall.EIO
				}
				return nil
			}})
			if err == nil {
				err = errors.Join(set(s, keyName(0), 0), s.Collect(context.Background(), nil), s.Close())
			}
			if reached = ops.Load() >= nth; !reached && (err != nil || nth < 30) {
				t.Fatalf("after %d operations: %v", nth, err)
			}
			for _, opts := range []Options{{ReadOnly: true}, {}} {
				s := mustOpen(t, dir, opts)
				m.expectIn(t, s)
				closeClean(t, s)
			}
		}
	}
}
