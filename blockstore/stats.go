package blockstore

import (
	"sync/atomic"

	"github.com/rdcfs/rdcfs/codec"
)

// Stats describes a store's space, and its work since it was opened.
type Stats struct {
	LiveBytes     int64 // blocks that have references
	GarbageBytes  int64 // blocks that have none, and await compaction
	MetadataBytes int64 // index and journal
	ParityBytes   int64

	Written, Read          map[codec.Codec]Traffic
	SharedBlocks           uint64 // writes that found their block stored
	ChecksumErrors         uint64 // reads that met damage and could not heal it
	HealedPages            uint64 // of 4 KiB, in segments
	CacheHits, CacheMisses uint64 // of the index's pages
}

// Traffic counts the bytes of blocks, before and after coding. A read may
// decode only the start of a block, and counts that against all of its stored bytes.
type Traffic struct{ PlainBytes, StoredBytes int64 }

const codecSlots = 16

type tally struct {
	written, read                       [codecSlots]traffic
	shared, checksumErrors, healedPages atomic.Uint64
}

type traffic struct{ plain, stored atomic.Int64 }

func (t *traffic) add(plain, stored int) {
	t.plain.Add(int64(plain))
	t.stored.Add(int64(stored))
}

func trafficByCodec(all *[codecSlots]traffic) map[codec.Codec]Traffic {
	byCodec := map[codec.Codec]Traffic{}
	for c := range all {
		if plain := all[c].plain.Load(); plain > 0 {
			byCodec[codec.Codec(c)] = Traffic{PlainBytes: plain, StoredBytes: all[c].stored.Load()}
		}
	}
	return byCodec
}

// Stats describes the store as it is now.
func (s *Store) Stats() Stats {
	s.writeMu.Lock()
	total, parity := s.counters.total, s.counters.parity
	s.writeMu.Unlock()
	checkpoint, logs := s.journal.Sizes()
	index := s.index.Status()
	return Stats{
		LiveBytes:      int64(total.live),
		GarbageBytes:   int64(total.garbage()),
		MetadataBytes:  checkpoint + logs + s.space.indexSize.Load(),
		ParityBytes:    int64(parity),
		HealedPages:    s.tally.healedPages.Load(),
		Written:        trafficByCodec(&s.tally.written),
		Read:           trafficByCodec(&s.tally.read),
		SharedBlocks:   s.tally.shared.Load(),
		ChecksumErrors: s.tally.checksumErrors.Load(),
		CacheHits:      index.Hits,
		CacheMisses:    index.Misses,
	}
}
