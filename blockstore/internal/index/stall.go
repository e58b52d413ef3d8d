package index

import (
	"errors"
	"fmt"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
)

// ErrAbandoned says that badger was left to itself, and may still write to the index's directory.
var ErrAbandoned = errors.New("the index cannot be written")

const (
	probeName                = "PROBE"
	probeInterval, maxProbes = time.Second, 3
)

// unlessStalled runs work of badger's, which tries a failed write again for ever.
// It stops waiting once the disk has refused writes for a while, for a reason that is hopeless.
func (t *table) unlessStalled(hopeless func(error) bool, work func() error) error {
	if t.abandoned.Load() {
		return ErrAbandoned
	}
	done := make(chan error, 1)
	go func() { done <- work() }()
	tick := time.NewTicker(probeInterval)
	defer tick.Stop()
	for refusals := 0; ; {
		select {
		case err := <-done:
			return err
		case <-tick.C:
		}
		err := probe(t.dir)
		if err == nil || !hopeless(err) {
			refusals = 0
		} else if refusals++; refusals == maxProbes {
			t.abandoned.Store(true)
			return fmt.Errorf("%w: %w", ErrAbandoned, err)
		}
	}
}

func always(error) bool { return true }

func unlessFull(err error) bool { return !disk.IsFull(err) }

func probe(dir disk.Dir) error {
	file, err := dir.Create(probeName)
	if err != nil {
		return err
	}
	writeErr := file.WriteAt([]byte{0}, 0)
	closeErr := file.Close()
	return errors.Join(writeErr, closeErr, dir.Remove(probeName))
}

// Abandoned reports whether anything has failed with ErrAbandoned.
func (ix *Index) Abandoned() bool { return ix.table.abandoned.Load() }
