package blockstore

// A lock on a directory holds within one mount of its filesystem. Two views of
// a store, as two NFS clients or two bindfs mounts have, need more: a lock on a
// regular file, which NFS passes on, and that file's content, which works where
// no lock does. It names the last writer:
//
//	<32 hex digits, random> <boot id> <process> <its start time> <descriptor of the store> <checksum>
//
// A second writer on the same machine finds the first alive, and is refused. Any
// other takes the store over, and the first finds that out before it confirms
// another change.

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

const leaseName, leaseSize = "lock", 128

type holder struct {
	token, boot string
	process     int // 0 once it has closed the store
	started     string
	descriptor  int
}

func (h holder) encode() []byte {
	text := fmt.Sprintf("%s %s %d %s %d", h.token, h.boot, h.process, h.started, h.descriptor)
	return fmt.Appendf(nil, "%-*s\n", leaseSize-1, fmt.Sprintf("%s %08x", text, disk.Seed(0).Sum([]byte(text))))
}

// readHolder returns no token if the file is missing or damaged.
func readHolder(dir disk.Dir) (h holder, err error) {
	text, err := dir.ReadFile(leaseName, leaseSize)
	if errors.Is(err, fs.ErrNotExist) {
		return h, nil
	} else if err != nil {
		return h, err
	}
	return parseHolder(text), nil
}

func parseHolder(text []byte) (h holder) {
	// What does not scan does not encode to the same.
	_, _ = fmt.Sscan(string(text), &h.token, &h.boot, &h.process, &h.started, &h.descriptor)
	if string(h.encode()) != string(text) {
		return holder{}
	}
	return h
}

// processNow returns what tells a process from all that have had its number, or dashes.
func processNow(process int) (boot, started string) {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", process))
	const startField = 19 // after the name
	fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	if len(id) == 0 || len(fields) <= startField {
		return "-", "-"
	}
	return strings.TrimSpace(string(id)), fields[startField]
}

// has reports whether h is alive with this very store open, and not the one
// that it is a copy of: only then does a new file here show there.
func (h holder) has(dir disk.Dir, asker holder) bool {
	if boot, started := processNow(h.process); boot == "-" || boot != h.boot || started != h.started ||
		h.process == asker.process && h.descriptor == asker.descriptor {
		return false
	}
	probe := leaseName + "." + asker.token
	file, err := dir.CreateNew(probe)
	if err != nil {
		return false
	}
	_, err = os.Lstat(fmt.Sprintf("/proc/%d/fd/%d/%s", h.process, h.descriptor, probe))
	// It is empty, so it does no harm if it stays.
	_, _ = file.Close(), dir.Remove(probe)
	return err == nil
}

// lease is an opening's claim to the store. A nil one claims nothing.
type lease struct {
	dir    disk.Dir
	file   *disk.File
	holder // no token for a reader
	// stale is the token that stays in the file if a full disk does not take ours.
	stale string
}

func (s *Store) takeLease() (*lease, error) {
	open := s.dir.Edit
	if s.readOnly {
		open = s.dir.Open
	}
	file, err := open(leaseName)
	if s.readOnly && errors.Is(err, fs.ErrNotExist) || disk.IsFull(err) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	l := &lease{dir: s.dir, file: file}
	if file.TryLock(lockMode(s.readOnly)) {
		err = ErrInUse
	} else if !s.readOnly {
		err = l.claim(int(s.lock.Fd()))
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return l, nil
}

func (l *lease) claim(descriptor int) error {
	l.holder = holder{token: fmt.Sprintf("%x", [16]byte(crypt.NewSalt())), process: os.Getpid(), descriptor: descriptor}
	l.boot, l.started = processNow(l.process)
	// One that cannot be read is overwritten, which its holder notices.
	last, _ := readHolder(l.dir)
	if last.has(l.dir, l.holder) {
		return ErrInUse
	}
	if err := l.file.WriteAt(l.encode(), 0); disk.IsFull(err) {
		l.stale = last.token
	} else if err != nil {
		return err
	}
	return nil
}

var errTakenOver = errors.New("another process has opened the store for writing")

// confirm fails if another writer has come since.
func (l *lease) confirm() error {
	if l == nil {
		return nil
	}
	now, err := readHolder(l.dir)
	if disk.LacksDescriptors(err) {
		now, err = l.readOpenFile()
	} else if err != nil {
		now, err = readHolder(l.dir) // a disk that fails for a moment need not stop the store
	}
	if err == nil && now.token != l.token && now.token != "" && now.token != l.stale {
		return errTakenOver
	}
	return err
}

// readOpenFile is second best, since a network filesystem is sure to read afresh only after an open.
func (l *lease) readOpenFile() (holder, error) {
	text := make([]byte, leaseSize)
	n, err := l.file.ReadAt(text, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return holder{}, err
	}
	return parseHolder(text[:n]), nil
}

func (l *lease) release() error {
	if l == nil {
		return nil
	}
	if l.token != "" && l.confirm() == nil {
		l.process = 0
		// If this fails, the next writer finds the process gone, or the store closed in it.
		_ = l.file.WriteAt(l.encode(), 0)
	}
	return l.file.Close()
}
