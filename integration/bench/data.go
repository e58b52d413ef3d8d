package main

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
)

const miB = 1 << 20

// dataset is what the workloads write.
type dataset struct {
	large    largeFile
	treeDir  string
	treeTar  string
	treeSize int64 // of the tar
	files    int
}

// largeFile repeats some bytes. Their count is odd, so each repeat is shifted
// against the blocks, and no block recurs.
type largeFile struct {
	unit []byte // followed by its own first MiB
	size int64
}

// at returns up to a MiB from an offset.
func (f largeFile) at(offset int64, length int) []byte {
	return f.unit[offset%int64(len(f.unit)-miB):][:min(int64(length), f.size-offset)]
}

func newLargeFile(unit []byte, size int64) largeFile {
	for i := range miB {
		unit = append(unit, unit[i])
	}
	return largeFile{unit, size}
}

func (c *config) prepareData() (d dataset, err error) {
	goroot, err := output("go", "env", "GOROOT")
	if err != nil {
		return d, err
	}
	if d.treeDir, d.treeTar = c.tree, filepath.Join(c.dir, "tree.tar"); c.tree == "" {
		d.treeDir = filepath.Join(goroot, "src")
	}
	err = filepath.WalkDir(d.treeDir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			d.files++
		}
		return err
	})
	if err := errors.Join(err, run("tar", "-cf", d.treeTar, "-C", d.treeDir, ".")); err != nil {
		return d, err
	}
	unit, err := os.ReadFile(d.treeTar)
	if d.treeSize = int64(len(unit)); err != nil {
		return d, err
	}
	if c.file != "" {
		if unit, err = os.ReadFile(c.file); err != nil || len(unit) < miB {
			return d, errors.Join(errors.New("-file needs a file of at least 1 MiB"), err)
		}
		d.large = newLargeFile(unit, int64(len(unit)))
		return d, nil
	}
	tools, err := filepath.Glob(filepath.Join(goroot, "pkg/tool", "linux_"+runtime.GOARCH, "*"))
	for i := 0; i < len(tools) && err == nil; i++ {
		var tool []byte
		tool, err = os.ReadFile(tools[i])
		unit = append(unit, tool...)
	}
	d.large = newLargeFile(unit[:len(unit)-1+len(unit)%2], int64(c.sizeMiB)*miB)
	return d, err
}
