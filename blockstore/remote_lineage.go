package blockstore

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
	"github.com/rdcfs/rdcfs/blockstore/internal/replica"
)

// The directory of remotes holds the store's id as a writer, which a clone does
// not inherit, and for each remote the last manifest and the last failure.
const writerName, failureSuffix = "writer", ".failure"

func (h *home) remotesDir() disk.Dir { return h.dir.Sub("remotes") }

func memoryName(location bucket.Location) string {
	sum := sha256.Sum256([]byte(location.Key()))
	return fmt.Sprintf("%x", sum[:8])
}

func (h *home) writerID() (id crypt.Salt, err error) {
	text, err := h.remotesDir().ReadFile(writerName, 2*len(id))
	if err == nil && id.UnmarshalText(text) == nil || err != nil && !errors.Is(err, fs.ErrNotExist) {
		return id, err
	}
	id = crypt.NewSalt()
	return id, h.memorise(writerName, fmt.Appendf(nil, "%x", id[:]))
}

func (h *home) hasWritten(m *replica.Manifest) bool {
	if m == nil {
		return false
	}
	own, _ := h.remotesDir().ReadFile(writerName, 2*len(m.Writer)) // without it, the remote is another's
	return string(own) == fmt.Sprintf("%x", m.Writer[:])
}

func (h *home) memorise(name string, content []byte) error {
	if err := h.remotesDir().Make(); err != nil {
		return err
	}
	return h.remotesDir().WriteFile(name, content)
}

// readMemory returns the last manifest of a remote that was noted here, or nil.
func (h *home) readMemory(location bucket.Location) (*replica.Manifest, error) {
	size, exists, err := h.remotesDir().Size(memoryName(location))
	if !exists {
		return nil, err
	}
	stored, err := h.remotesDir().ReadFile(memoryName(location), int(min(size, replica.MaxPartSize)))
	m, _ := replica.Parse(stored, h.secrets.Keys) // a damaged one is forgotten
	return m, err
}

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

func (s *Store) descendsFrom(m *replica.Manifest) (bool, error) {
	view := s.index.View()
	defer s.release(&view)
	cuts, err := readCuts(&view, m.Remote)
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
