package blockstore

import (
	"slices"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/replica"
)

// recall is readMemory, for a manifest that the store's history leads through.
func (s *Store) recall(location bucket.Location) (*replica.Manifest, error) {
	m, err := s.readMemory(location)
	if m == nil || err != nil {
		return nil, err
	}
	if known, err := s.descendsFrom(m); !known {
		return nil, err
	}
	return m, nil
}

// A store records each attempt to push, in the very transaction that ends what
// is pushed. So one that has the record has all that the manifest has, whatever
// has been copied, crashed or put back since.
func cutsKey(remote crypt.Salt) string { return string(rune(cutsSpace)) + string(remote[:]) }

func readCuts(v *index.View, remote crypt.Salt) (cuts []crypt.Salt, err error) {
	value, err := v.Get(cutsKey(remote))
	for cut := range slices.Chunk(value, len(remote)) {
		if len(cut) == len(remote) {
			cuts = append(cuts, crypt.Salt(cut))
		}
	}
	return cuts, err
}

func (s *Store) cutsOf(remote crypt.Salt) ([]crypt.Salt, error) {
	view := s.index.View()
	defer s.release(&view)
	return readCuts(&view, remote)
}

func (s *Store) descendsFrom(m *replica.Manifest) (bool, error) {
	cuts, err := s.cutsOf(m.Remote)
	return slices.Contains(cuts, m.Cut), err
}

// forgetCuts is for a change that makes what remotes hold no guide any more.
func (tx *Tx) forgetCuts() error {
	var keys []string
	c := tx.View.index.Range(string(rune(cutsSpace)), string(rune(cutsSpace+1)))
	for c.Next() {
		keys = append(keys, c.Key())
	}
	for _, key := range keys {
		tx.index.Set(key, nil)
	}
	return c.Err()
}
