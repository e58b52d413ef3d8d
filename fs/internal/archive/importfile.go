package archive

import (
	"context"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/internal/tarfile"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// ImportFile copies an open regular file into dest, a directory in the volume,
// under a name. It deletes nothing.
func ImportFile(ctx context.Context, v *volume.Volume, source *os.File, name, dest string, opts ImportOptions) (ImportResult, error) {
	return runImport(ctx, v, opts, func(im *importer) error {
		dir, err := im.makeDest(dest)
		if err != nil {
			return err
		}
		p := place{dir, name}
		old, err := im.lookup(p)
		switch {
		case im.omits(p, false):
			return nil
		case old.IsDir():
			err = blameSource(errors.New("the destination has a directory of this name; remove that, or choose another destination"))
		case err == nil:
			_, err = im.importOpen(p, name, int(source.Fd()), &old, make([]byte, tarfile.ChunkSize))
		}
		im.settle(name, err)
		return nil
	})
}

// importOpen imports a regular file of the host.
func (im *importer) importOpen(p place, filePath string, fd int, old *volume.Attr, buffer []byte) (volume.ID, error) {
	m, opened, err := im.host.describeOpen(fd, buffer)
	if err != nil {
		return 0, blameSource(err)
	} else if !m.isRegular() {
		return 0, blameSource(errors.New("its type changed during the import"))
	} else if err := im.prepare(filePath, &m); err != nil {
		return 0, err
	}
	fill, done := im.covering(m.size, func(write sink) error { return im.readFile(write, fd, filePath, &opened, &m, buffer) })
	defer done()
	return im.update(p, &m, old, fill)
}

// clockTick is the longest that the kernel's clock for file times stands still.
const clockTick = 10 * time.Millisecond

func (im *importer) readFile(write sink, fd int, filePath string, before *unix.Stat_t, m *metadata, buffer []byte) error {
	// A write in the same tick as the last one would leave no trace in the times.
	if age := time.Since(m.mtime); age >= 0 && age < clockTick {
		time.Sleep(clockTick - age)
	}
	var err error
	if m.size, err = im.host.copyFile(write, fd, m.size, buffer); err != nil {
		return err
	}
	after, err := im.host.statAt(fd, "")
	if err != nil {
		return blameSource(err)
	}
	if after.Size != before.Size || after.Mtim != before.Mtim || after.Ctim != before.Ctim {
		m.mtime = staleTime(m.mtime)
		im.skip(filePath, "it changed while it was read, so the next import copies it again")
	}
	return nil
}
