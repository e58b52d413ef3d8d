package blockstore

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

// repairingName marks a store that has lost transactions and is not consistent yet.
const repairingName = "repairing"

// recovery brings the index up to the end of the journal, and heals either from the other.
type recovery struct {
	*Store
	repair bool // go on if transactions are lost

	last           journal.Position
	journalDamage  error // met on the way
	indexRecovered bool  // from a crash, and not read yet
}

func (r *recovery) run() (err error) {
	if r.journal, err = journal.Open(r.journalDir(), r.secrets.Seed, r.secrets.Keys); err != nil {
		return err
	}
	if r.ownsIndex() {
		if err := r.journal.SyncTail(); err != nil {
			return err
		} else if err := index.RemoveLeftovers(r.indexDir()); err != nil {
			return err
		}
	}
	if _, unfinished, err := r.dir.Size(repairingName); err != nil {
		return err
	} else if unfinished && !r.repair {
		return fmt.Errorf("%w: an earlier repair did not finish", ErrNeedsRepair)
	} else if unfinished {
		r.repairing.Store(true)
		r.found.add(Finding{Problem: "an earlier repair did not finish", Repaired: !r.readOnly})
	}
	if err := r.replay(); err != nil {
		return err
	}
	if err := r.checkRedoTarget(); err != nil {
		return err
	}
	if err := r.finishRedo(); err != nil {
		return err
	}
	r.lastSeq, r.durableSeq = r.last.Seq, r.last.Seq
	view := r.index.View()
	counters, countersErr := readCounters(&view)
	settings, err := readSettings(&view)
	view.Release()
	if err := errors.Join(countersErr, err); err != nil {
		return err
	}
	r.setCounters(counters)
	r.space.settings.Store(settings)
	r.pusher.since = time.UnixMilli(int64(counters.changedAt))
	if r.mirror != nil {
		err = r.settleMirror()
	} else {
		err = r.link.follow(settings.Settings)
	}
	if err != nil {
		return err
	}
	if r.journalDamage != nil && !r.repairing.Load() {
		if err := r.lookForLaterSegments(); err != nil {
			return err
		}
	}
	if r.readOnly {
		return r.resumeReading()
	}
	return r.resumeWriting()
}

// lose gives changes up, if the caller has asked for repair.
func (r *recovery) lose(damage error) error {
	if !r.repair {
		return fmt.Errorf("%w: %w, and the index cannot make up for it", ErrNeedsRepair, damage)
	}
	r.found.add(Finding{Problem: damage.Error() + "; the changes recorded there are lost", Repaired: !r.readOnly})
	if r.repairing.Swap(true) || r.readOnly {
		return nil
	}
	return r.dir.WriteFile(repairingName, nil)
}

// lookForLaterSegments catches a journal that was lost, head and all, after a
// crash: the index is then sound, but older than the blocks.
func (r *recovery) lookForLaterSegments() error {
	onDisk, err := segment.List(r.segmentDir())
	if err != nil || r.journal.HasHead() || onDisk.Last() < max(r.counters.nextSegment, 1) {
		return err
	}
	return r.lose(disk.Damagef("the journal lacks the entries for segments/%v", onDisk.Last()))
}

// replay picks the best index there is, and applies the rest of the journal to it.
func (r *recovery) replay() (err error) {
	r.openIndex(false)
	keepIndex := false
	if r.index != nil {
		if keepIndex, err = r.compareIndex(); err != nil {
			return err
		}
	}
	if r.index == nil {
		if err := r.noteJournal(r.journal.Verify(journal.End)); err != nil {
			return err
		} else if r.journalDamage != nil {
			r.openIndex(true)
		}
	}
	if r.index == nil {
		return r.reindex(keepIndex || r.journalDamage != nil)
	}
	r.last, err = r.journal.ReadAfter(r.index.Status().Applied, r.replayInto(r.index, journal.End, r.lose, &r.redo))
	return err
}

// noteJournal keeps the outcome of a look at the journal, and returns any error that is not damage.
func (r *recovery) noteJournal(err error) error {
	if err != nil && !errors.Is(err, ErrDamaged) {
		return err
	}
	r.journalDamage = err
	return nil
}

// openIndex leaves the index nil unless it reaches the checkpoint.
func (r *recovery) openIndex(lastResort bool) {
	config := r.indexConfig(r.indexDir())
	ix, err := index.Open(config)
	// badger writes as it recovers, and a full disk would kill the process.
	if (errors.Is(err, index.ErrUnsealed) || err != nil && lastResort) && r.ownsIndex() && r.space.roomToFlush(config.Dir, flushLimit) {
		ix, err = index.Recover(config, lastResort)
		r.indexRecovered = err == nil
	} else if errors.Is(err, ErrDamaged) && !lastResort {
		r.log.Warn("rebuilding the index from the journal", "reason", r.named(err))
		r.found.add(Finding{Problem: r.named(err).Error(), Repaired: r.ownsIndex()})
	}
	r.index = ix
	if checkpoint, _ := r.journal.Checkpoint(); ix != nil && ix.Status().Applied.Seq < checkpoint {
		r.dropIndex()
	}
}

func (r *recovery) dropIndex() {
	_, err := r.closeIndex()
	r.warn("the index did not close", err)
	r.index, r.indexRecovered = nil, false
}

// compareIndex drops an index that does not fit the journal and cannot stand in
// for it. It reports whether that index may hold the only copy of something.
func (r *recovery) compareIndex() (keep bool, err error) {
	if err := r.noteJournal(r.journal.Probe(r.index.Status().Applied)); err != nil || r.journalDamage == nil {
		return false, err
	}
	if errors.Is(r.journalDamage, journal.ErrParted) && r.journal.Verify(journal.End) == nil {
		r.found.add(Finding{Problem: r.journalDamage.Error(), Repaired: !r.readOnly})
	} else if r.index.Verify(context.Background()) == nil {
		return false, nil
	}
	r.dropIndex()
	return true, nil
}

func (r *recovery) reindex(keepOld bool) (err error) {
	onDamage := r.lose
	if r.journalDamage != nil {
		// Ask before the old index goes.
		if err := r.lose(r.journalDamage); err != nil {
			return err
		}
		onDamage = func(error) error { return nil }
	}
	dir := r.indexDir()
	if !r.ownsIndex() {
		dir, err = temporaryIndexDir()
	} else {
		err = r.discardIndex(keepOld && r.mirror == nil)
	}
	if err != nil {
		return err
	}
	r.index = index.New(r.indexConfig(dir))
	r.last, err = r.journal.ReadAll(r.replayInto(r.index, journal.End, onDamage, &r.redo))
	return err
}

// discardIndex keeps the index aside if it may hold the only copy of something.
func (r *recovery) discardIndex(keep bool) error {
	if _, exists, err := r.dir.Size("index"); err != nil {
		return err
	} else if !exists || !keep {
		return os.RemoveAll(r.indexDir().Path)
	}
	aside, err := r.makeAside()
	if err != nil {
		return err
	}
	return os.Rename(r.indexDir().Path, aside.Join("index"))
}

// resumeReading makes up in memory for what a writer would put right.
func (r *recovery) resumeReading() error {
	if r.mirror != nil {
		return nil
	} else if r.repairing.Load() {
		if _, err := r.checkSegmentUsage(true); err != nil {
			return err
		}
	}
	_, err := r.takeStock()
	return err
}

// resumeWriting clears away what a crash left and readies the store for changes.
func (r *recovery) resumeWriting() error {
	onDisk, err := segment.List(r.segmentDir())
	if err != nil {
		return err
	}
	r.writer = segment.NewWriter(r.segmentDir(), r.secrets, max(r.counters.nextSegment, onDisk.Last()+1))
	r.space.fillReserve()
	// Even on a full disk, the caller can then create a small file or a socket.
	if !r.space.fits(r.dir.Path, reserveStep/4) {
		r.space.spendReserve(0)
	}
	r.measureMetadata()

	if r.repairing.Load() {
		return r.startOverFromLeftovers()
	}
	if err := r.journal.Resume(r.last); err != nil {
		return err
	}
	if r.journalDamage != nil {
		r.log.Warn("writing a new journal from the index", "reason", r.journalDamage)
		err := r.checkpoint()
		if err != nil && !disk.IsFull(err) {
			return err
		}
		r.found.add(Finding{Problem: r.journalDamage.Error(), Repaired: err == nil})
	}
	if err := r.dir.Remove(creatingName); err != nil {
		return err
	} else if err := r.journal.RemoveObsolete(); err != nil {
		return err
	}
	return r.clearSegmentDir()
}
