package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/codec/stream"
)

const filterHelp = `IN and OUT default to standard input and output, for which "-" also stands.
IN is never changed. A file OUT appears, or is replaced, only once it is complete.
On a terminal, it asks before it replaces a file. Without one, it refuses an OUT
that looks like a second IN, as *.log would give it.`

// A filter turns one stream into another.
type filter struct {
	verb      string
	coded     codedSide
	options   stream.Options
	force     bool
	transform func(out io.Writer, in io.Reader, options stream.Options) error
}

// codedSide says which end of a filter is unfit for a terminal.
type codedSide bool

const (
	codedIn  codedSide = false
	codedOut codedSide = true
)

// run runs the filter from the operand IN to the operand OUT.
func (f filter) run(cmd *cobra.Command, args []string) error {
	ctx := cmd.Context()
	paths := [2]string{"-", "-"}
	copy(paths[:], args)
	if paths[0] == "" || paths[1] == "" {
		return usagef("an empty file name")
	}

	in, inName := cmd.InOrStdin(), "standard input"
	if paths[0] != "-" {
		file, err := openInterruptibly(ctx, paths[0], os.O_RDONLY)
		if err != nil {
			return err
		}
		defer func() { _ = file.Close() }() // only read
		in, inName = file, paths[0]
	}
	if file, ok := in.(*os.File); ok && f.coded == codedIn && isTerminalFile(file) {
		return usagef("will not read compressed data from a terminal; name a file or redirect the input")
	}
	var inInfo fs.FileInfo
	if file, ok := in.(*os.File); ok {
		inInfo = statRegular(file)
	}

	out, err := openFilterOutput(ctx, paths[1], cmd.OutOrStdout(), inInfo)
	if err != nil {
		return err
	}
	if out.replaces && !f.force {
		if err := f.confirmReplacing(cmd, paths[0], paths[1]); err != nil {
			return out.finish(err)
		}
	}
	if file, ok := out.Writer.(*os.File); ok && f.coded == codedOut && isTerminalFile(file) {
		return out.finish(usagef("will not write compressed data to a terminal; name a file or redirect the output"))
	}
	err = f.transformWatched(cmd, out.Writer, in)
	if errors.Is(err, codec.ErrCorrupt) {
		err = fmt.Errorf("%s: %w", inName, err)
	}
	return out.finish(err)
}

// interruptibly stops waiting for work when ctx ends, because nothing wakes a
// system call that is blocked on a pipe or a terminal.
func interruptibly(ctx context.Context, work func() error) error {
	result := make(chan error, 1)
	go func() { result <- work() }()
	select {
	case err := <-result:
		// Ctrl-C also ends the program that feeds us, which looks like a whole input.
		if ctx.Err() == nil {
			return err
		}
	case <-ctx.Done():
	}
	return ctx.Err()
}

// openInterruptibly is for paths that may be FIFOs, which wait for their other end.
func openInterruptibly(ctx context.Context, path string, flag int) (*os.File, error) {
	var file *os.File
	err := interruptibly(ctx, func() (err error) {
		file, err = os.OpenFile(path, flag|syscall.O_NOCTTY, 0)
		return err
	})
	if err != nil {
		return nil, err
	}
	return file, nil
}

func isTerminalFile(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }

// statRegular returns nil unless file is a regular file.
func statRegular(file *os.File) fs.FileInfo {
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
		return info
	}
	return nil
}

// filterOutput is an open OUT.
type filterOutput struct {
	io.Writer
	// finish completes the output if the filter's error is nil, and otherwise
	// undoes what it can. It returns the command's error.
	finish func(error) error
	// replaces says that a file will be lost.
	replaces bool
}

// openFilterOutput opens OUT. If IN is a regular file, in describes it.
func openFilterOutput(ctx context.Context, path string, stdout io.Writer, in fs.FileInfo) (filterOutput, error) {
	var stdoutInfo fs.FileInfo
	if file, ok := stdout.(*os.File); ok {
		stdoutInfo = statRegular(file)
	}
	old := stdoutInfo
	if path != "-" {
		var err error
		if old, err = os.Stat(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return filterOutput{}, err
		}
	}
	switch {
	case os.SameFile(old, in):
		return filterOutput{}, errors.New("the input and the output are the same file; choose another name for the output")
	case path == "-" || os.SameFile(old, stdoutInfo): // such as /dev/stdout, perhaps appending
		return filterOutput{Writer: stdout, finish: func(err error) error { return err }}, nil
	case old == nil || old.Mode().IsRegular():
		return openReplacement(path, old, in)
	}
	// A device or a FIFO cannot be replaced, only written.
	file, err := openInterruptibly(ctx, path, os.O_WRONLY)
	if err != nil {
		return filterOutput{}, err
	}
	return filterOutput{Writer: file, finish: func(err error) error { return errors.Join(err, file.Close()) }}, nil
}

// openReplacement creates a temporary file that finish renames to path. Either
// of old, the file now at path, and in may be nil.
func openReplacement(path string, old, in fs.FileInfo) (filterOutput, error) {
	target, err := followLinks(path)
	if err != nil {
		return filterOutput{}, err
	}
	perm := fs.FileMode(0o666)
	if old != nil {
		// A rename would get past the file's own permissions.
		if err := unix.Access(target, unix.W_OK); err != nil {
			return filterOutput{}, &fs.PathError{Op: "replace", Path: path, Err: err}
		}
		perm = 0o600
	} else if in != nil {
		perm &= in.Mode().Perm() | 0o600 // what was private stays private
	}
	dir, _ := filepath.Split(target)
	temp := dir + ".rdcfs-" + rand.Text()
	// The user never chose the temporary name, so errors give theirs.
	rename := func(err error) error {
		if failure, ok := errors.AsType[*fs.PathError](err); ok && failure.Path == temp {
			failure.Path = path
		}
		return err
	}
	file, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
	if err != nil {
		return filterOutput{}, rename(err)
	}
	return filterOutput{Writer: file, replaces: old != nil && old.Size() > 0, finish: func(err error) error {
		if err == nil && old != nil {
			err = inheritOwnerAndMode(file, old)
		}
		if err == nil {
			err = file.Sync()
		}
		if err = errors.Join(err, file.Close()); err == nil {
			err = os.Rename(temp, target)
		}
		if err != nil {
			return errors.Join(rename(err), os.Remove(temp))
		}
		return nil
	}}, nil
}

func inheritOwnerAndMode(file *os.File, old fs.FileInfo) error {
	perm := old.Mode().Perm()
	if owner, ok := old.Sys().(*syscall.Stat_t); ok {
		// Only root can give a file away. Where even the group is lost, so are its rights.
		if file.Chown(int(owner.Uid), int(owner.Gid)) != nil && file.Chown(-1, int(owner.Gid)) != nil {
			perm &^= 0o070
		}
	}
	return file.Chmod(perm)
}

// followLinks returns where writing to path would land, even if nothing is there
// yet. It cleans no path, since ".." after a link is not the link's parent.
func followLinks(path string) (string, error) {
	const mostLinks = 40
	for range mostLinks {
		next, err := os.Readlink(path)
		if errors.Is(err, syscall.EINVAL) || errors.Is(err, fs.ErrNotExist) {
			return path, nil
		}
		if err != nil {
			return "", err
		}
		if dir, _ := filepath.Split(path); !filepath.IsAbs(next) {
			next = dir + next
		}
		path = next
	}
	return "", &fs.PathError{Op: "open", Path: path, Err: syscall.ELOOP}
}
