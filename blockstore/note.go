package blockstore

import (
	"context"
	"encoding/binary"

	"github.com/rdcfs/rdcfs/blockstore/internal/index"
)

// MaxNote is the size of the longest note.
const MaxNote = 32

// Notes lie among the hints, and are told from those by their length.
const notePrefix, noteKeySize = index.HintPrefix + "\xff", 11

func (s *Store) noteKey(number uint64) string {
	key := append(binary.BigEndian.AppendUint64([]byte(notePrefix), number), 0)
	if s.secrets.Keys != nil {
		blinded := s.secrets.Keys.Blind(key)
		copy(key[len(notePrefix):], blinded[:])
	}
	return string(key)
}

// PutNote keeps a few bytes under a random number. A note costs much less than
// a key, but it may be lost, or give way to an older one.
func (tx *Tx) PutNote(number uint64, note []byte) {
	if len(note) > 0 && len(note) <= MaxNote {
		tx.index.Set(tx.store.noteKey(number), tx.store.noteCipher.Seal(nil, note, nil))
	}
}

// Note returns what was last noted under a number, or perhaps nil or something earlier.
func (v *View) Note(number uint64) []byte {
	stored, _ := v.index.Get(v.store.noteKey(number)) // one that cannot be read is lost
	note, _ := v.store.noteCipher.Open(nil, stored, nil)
	return note
}

// DropNotes deletes the notes that are stale, other than the most recent ones.
func (v *View) DropNotes(ctx context.Context, stale func(note []byte) bool) error {
	var keys []string
	drop := func() error {
		defer func() { keys = keys[:0] }()
		return v.store.Housekeep(func(tx *Tx) error {
			for _, key := range keys {
				if _, renewed := tx.index.GetRecent(key); !renewed {
					tx.index.Set(key, nil)
				}
			}
			return ctx.Err()
		})
	}
	for hint, err := range v.index.FlushedHints(notePrefix) {
		if note, _ := v.store.noteCipher.Open(nil, hint.Value, nil); len(hint.Key) == noteKeySize && stale(note) {
			keys = append(keys, hint.Key)
		}
		if err == nil && len(keys) == 1024 {
			err = drop()
		}
		if err != nil {
			return err
		}
	}
	return drop()
}
