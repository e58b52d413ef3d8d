package control

import (
	"bytes"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io/fs"
	"syscall"
	"testing"
)

var errClaimed, errPlain = errors.New("claimed"), errors.New("plain")

type claimant struct{}

func (claimant) Error() string        { return "something else" }
func (claimant) Is(target error) bool { return target == errClaimed }

func TestAFailureMatchesWhatItsErrorDid(t *testing.T) {
	targets := []error{errClaimed, errPlain, context.Canceled, fs.ErrNotExist, fs.ErrInvalid, syscall.ENOENT, syscall.EINVAL, syscall.ENOSPC}
	for _, err := range []error{
		errPlain, syscall.EINVAL, fs.ErrInvalid, fmt.Errorf("x: %w", claimant{}), fmt.Errorf("x: %v", errPlain), //nolint:errorlint // on purpose
		errors.Join(&fs.PathError{Op: "open", Path: "x", Err: syscall.ENOENT}, fmt.Errorf("%w: %w", errPlain, syscall.ENOSPC)),
	} {
		var wire bytes.Buffer
		var f Failure
		if err := gob.NewEncoder(&wire).Encode(Describe(err, errClaimed)); err != nil {
			t.Fatal(err)
		} else if err := gob.NewDecoder(&wire).Decode(&f); err != nil {
			t.Fatal(err)
		}
		for _, target := range targets {
			if got := f.Err(); got.Error() != err.Error() || errors.Is(got, target) != errors.Is(err, target) {
				t.Errorf("%q became %q, and they differ about %q", err, got, target)
			}
		}
	}
}
