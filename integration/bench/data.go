package main

import (
	"bytes"
	"crypto/subtle"
	"errors"
	"io"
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

// largeFile repeats some bytes, each time under another XOR mask. That codes as
// well as the first time, and leaves nothing to be shared, at any offset.
type largeFile struct {
	unit []byte // some whole repeats, a whole number of MiB
	size int64
	mask byte // of the first unit
}

// masksPerUnit is more than the repeats in a unit, unless those are small.
const masksPerUnit, maxUnit = 8, 1024 * miB

func masked(data []byte, mask byte) []byte {
	out := bytes.Repeat([]byte{mask}, len(data))
	subtle.XORBytes(out, out, data)
	return out
}

// at returns up to a MiB from an offset, short of the end of a unit.
func (f largeFile) at(offset int64, length int) []byte {
	part := f.unit[offset%int64(len(f.unit)):]
	part = part[:min(int64(length), f.size-offset, int64(len(part)))]
	if mask := f.mask + byte(offset/int64(len(f.unit))*masksPerUnit); mask != 0 {
		return masked(part, mask)
	}
	return part
}

type largeFileReader struct {
	largeFile
	offset int64
}

func (r *largeFileReader) Read(p []byte) (int, error) {
	if r.offset == r.size {
		return 0, io.EOF
	}
	n := copy(p, r.at(r.offset, min(len(p), miB)))
	r.offset += int64(n)
	return n, nil
}

func newLargeFile(base []byte, size int64) largeFile {
	length := int(min(max(size, 8*miB), maxUnit))
	unit := make([]byte, 0, length+len(base))
	for mask := byte(0); len(unit) < length; mask++ {
		unit = append(unit, masked(base, mask)...)
	}
	return largeFile{unit: unit[:length], size: size}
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
	d.large = newLargeFile(unit, max(int64(c.sizeMiB)*miB, int64(c.scale*fullFileSize)/miB*miB))
	return d, err
}
