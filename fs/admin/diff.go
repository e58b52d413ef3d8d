package admin

import (
	"bufio"
	"context"
	"encoding/gob"
	"errors"
)

type diffInput struct{ Before, After string }

var diffOperation = define("snapshot diff", func(j *job, in diffInput) (nothing, error) {
	if in.After == "" {
		if err := j.awaitKernel(); err != nil {
			return false, err
		}
	}
	out := bufio.NewWriterSize(j.file, 64<<10)
	encoder := gob.NewEncoder(out)
	err := j.volume.Diff(j.ctx, in.Before, in.After, func(mark byte, path string) error {
		return encoder.Encode(Change{ChangeKind(mark), path})
	})
	return false, errors.Join(err, out.Flush())
})

// Diff visits what changed from the snapshot before to the snapshot after or, if
// that is empty, to the live tree, until visit fails. A directory comes before
// what is in it, and names come in order.
//
// A file is Modified if its content, type, mode, owner, mtime, flags or extended
// attributes differ. One that was renamed is Removed and Added.
func Diff(ctx context.Context, volume, before, after string, visit func(Change) error) error {
	_, err := diffOperation.callInto(ctx, volume, Watcher{}, diffInput{before, after}, decodeEach(visit))
	return err
}
