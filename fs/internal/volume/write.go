package volume

import (
	"math"
	"syscall"

	"github.com/rdcfs/rdcfs/fs/internal/catalog"
)

// Write writes all of data at an offset. It changes none of the file's times.
//
// Whole blocks are coded straight from data, before the file is locked, so
// that concurrent writes use all cores. The rest merges into dirty blocks.
func (v *Volume) Write(id ID, offset int64, data []byte) error {
	if offset < 0 {
		return syscall.EINVAL
	} else if offset > math.MaxInt64-int64(len(data)) {
		return syscall.EFBIG
	}
	if v.dirtyBlocks.Load() > dirtyLimit {
		if err := v.flushAll(); err != nil && v.dirtyBlocks.Load() > dirtyLimit {
			return err
		}
	}
	for len(data) > 0 {
		n := min(len(data), blocksPerBatch*blockSize-int(offset%blockSize))
		if err := v.writeBatch(id, offset, data[:n]); err != nil {
			return err
		}
		offset, data = offset+int64(n), data[n:]
	}
	return nil
}

func (v *Volume) writeBatch(id ID, offset int64, data []byte) error {
	if err := v.Writable(id); err != nil {
		return err
	}
	if err := v.admit(int64(len(data))); err != nil {
		return err
	}
	defer v.admitted.Add(-int64(len(data)))

	headSize := min(len(data), int(-offset&(blockSize-1)))
	tailSize := (len(data) - headSize) % blockSize
	head, body, tail := data[:headSize], data[headSize:len(data)-tailSize], data[len(data)-tailSize:]
	first := catalog.BlockCount(offset)
	end := first + int64(len(body)/blockSize)

	whole := cutIntoBlocks(first, body)
	defer whole.discard()
	if len(whole) > 0 {
		attr, err := v.storedAttr(id)
		if err == nil {
			err = v.codeOrFind(id, whole, v.CodecOf(&attr.Inode))
		}
		if err != nil {
			return err
		}
	}
	return v.edit(id, func(f *file, attr *Attr) error {
		if isProtected(&attr.Inode) {
			if err := f.checkProtectedWrite(attr, offset, data); err != nil {
				return err
			}
		}
		if len(head) > 0 {
			if err := f.overwrite(offset/blockSize, int(offset%blockSize), head, attr.Size); err != nil {
				return err
			}
		}
		if len(whole) > 0 {
			// A file that grows must not get ahead of its dirty blocks, or a
			// crash would leave zeros in its middle.
			if end*blockSize > attr.Size {
				if err := f.flush(); err != nil {
					return err
				}
			}
			if err := f.commit(whole, end*blockSize); err != nil {
				return err
			}
		}
		if len(tail) > 0 {
			return f.overwrite(end, 0, tail, attr.Size)
		}
		return nil
	})
}
