package replica

// A manifest is a line of JSON in the clear, then a body of JSON, then a CRC-32C
// of both. An encrypted store seals the body, with the line as context.

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/journal"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

const (
	formatVersion = 2

	// No size that a remote states is believed beyond these.
	maxManifestSize = 16 << 20
	// MaxPartSize bounds each object of the journal.
	MaxPartSize = 64 << 20
)

// ErrNewerFormat says that a later release wrote the remote.
var ErrNewerFormat = errors.New("the remote needs a newer rdcfs")

// Header is what is needed to unlock a manifest.
type Header struct {
	Format int        `json:"format"`
	Store  string     `json:"store"`
	Number uint64     `json:"number"`
	ID     crypt.Salt `json:"id"`
	Keys   []byte     `json:"keys,omitempty"` // the ring of an encrypted store
}

// Manifest is a whole store at one moment. It names the journal's objects, and
// the journal names the segments, so it stays small however many there are.
type Manifest struct {
	Header `json:"-"`

	Remote   crypt.Salt `json:"remote"`
	Writer   crypt.Salt `json:"writer"`
	Tenure   crypt.Salt `json:"tenure"`   // new with each take-over
	Previous []byte     `json:"previous"` // the SHA-256 of the manifest before
	Time     time.Time  `json:"time"`
	// Cut is the attempt to push that its content is from, which that content records too.
	Cut crypt.Salt `json:"cut"`
	// Generation counts the store's spells of change.
	Generation uint64 `json:"generation"`
	// Unconditional says that the server ignores or refuses conditional writes.
	Unconditional bool      `json:"unconditional,omitempty"`
	Swept         time.Time `json:"swept"`

	Position   journal.Position `json:"position"`
	Checkpoint Checkpoint       `json:"checkpoint"`
	Bundles    []Bundle         `json:"bundles"`
	// The segments below this one are there whole, except those that are damaged.
	Watermark segment.ID   `json:"watermark"`
	Damaged   []segment.ID `json:"damaged,omitempty"`

	stored []byte
}

// Checkpoint is a checkpoint of the journal, cut into objects of one size.
type Checkpoint struct {
	Seq      uint64     `json:"seq"`
	Salt     crypt.Salt `json:"salt"` // its own
	Upload   crypt.Salt `json:"upload"`
	Size     int64      `json:"size"`
	PartSize int64      `json:"part_size"`
}

// Bundle is one object with a stretch of the journal's logs.
type Bundle struct {
	First  uint64     `json:"first"` // the log that it starts with
	Upload crypt.Salt `json:"upload"`
	Size   int64      `json:"size"`
}

// Holds reports whether a segment that the store still has is in the remote, intact.
func (m *Manifest) Holds(id segment.ID) bool {
	return m != nil && id < m.Watermark && !slices.Contains(m.Damaged, id)
}

// Name returns the name of the manifest's object.
func (m *Manifest) Name() string { return manifestName(m.Number) }

// Stored returns the manifest's bytes.
func (m *Manifest) Stored() []byte { return m.stored }

// Successor returns a manifest that says the same, and follows this one.
func (m *Manifest) Successor() *Manifest {
	next := *m
	next.Number, next.ID, next.Previous, next.stored = m.Number+1, crypt.NewSalt(), nil, nil
	next.Time, next.Bundles = time.Now(), slices.Clone(m.Bundles)
	if m.stored != nil {
		sum := sha256.Sum256(m.stored)
		next.Previous = sum[:]
	}
	return &next
}

// Seal gives the manifest its bytes.
func (m *Manifest) Seal(keys *crypt.Keys) error {
	m.Format = formatVersion
	line, err := json.Marshal(m.Header)
	if err != nil {
		return err
	}
	body, err := json.Marshal(m)
	if err != nil {
		return err
	}
	m.stored = keys.Cipher("manifest", m.ID).Seal(slices.Concat(line, []byte("\n")), body, line)
	m.stored = binary.LittleEndian.AppendUint32(m.stored, disk.Seed(0).Sum(m.stored))
	if len(m.stored) > maxManifestSize {
		return fmt.Errorf("a manifest cannot have more than %d MiB: run 'rdcfs gc' first", maxManifestSize>>20)
	}
	return nil
}

// digestPrefix starts the hash that stands for a ring of keys in a memento.
const digestPrefix = "sha256 "

func digestOf(ring []byte) []byte { return fmt.Appendf(nil, "%s%x", digestPrefix, sha256.Sum256(ring)) }

// HoldsKeys reports whether a password could open the store by way of the manifest's bytes.
func (m *Manifest) HoldsKeys() bool {
	return m.Keys != nil && !bytes.HasPrefix(m.Keys, []byte(digestPrefix))
}

// IsUnder reports whether a manifest, or the one that a memento is of, has a ring of keys.
func (m *Manifest) IsUnder(ring []byte) bool {
	return bytes.Equal(m.Keys, ring) || bytes.Equal(m.Keys, digestOf(ring))
}

// Memento returns the manifest as a store keeps it: with a hash in place of the
// keys, which would outlast a change of password there.
func (m *Manifest) Memento(keys *crypt.Keys) ([]byte, error) {
	if !m.HoldsKeys() {
		return m.stored, nil
	}
	memento := *m
	memento.Keys = digestOf(m.Keys)
	err := memento.Seal(keys)
	return memento.stored, err
}

var errBadManifest = disk.Damagef("a manifest of the remote fails its checksum")

func split(stored []byte) (header Header, line, body []byte, err error) {
	end := len(stored) - 4
	if end < 0 || binary.LittleEndian.Uint32(stored[end:]) != disk.Seed(0).Sum(stored[:end]) {
		return header, nil, nil, errBadManifest
	}
	line, body, _ = bytes.Cut(stored[:end], []byte("\n"))
	if err = json.Unmarshal(line, &header); header.Format > formatVersion {
		err = ErrNewerFormat
	} else if err != nil || !storeID.MatchString(header.Store) {
		err = errBadManifest
	}
	return header, line, body, err
}

// ParseHeader reads what is not sealed of a manifest, and not known to be authentic.
func ParseHeader(stored []byte) (Header, error) {
	header, _, _, err := split(stored)
	return header, err
}

// Parse checks a manifest under the keys of its store.
func Parse(stored []byte, keys *crypt.Keys) (*Manifest, error) {
	header, line, body, err := split(stored)
	if err != nil {
		return nil, err
	}
	m := &Manifest{Header: header, stored: stored}
	body, authentic := keys.Cipher("manifest", header.ID).Open(nil, body, line)
	if !authentic || (keys == nil) != (header.Keys == nil) || json.Unmarshal(body, m) != nil || !m.plausible() {
		return nil, errBadManifest
	}
	return m, nil
}

func (m *Manifest) plausible() bool {
	c := m.Checkpoint
	return c.PartSize >= minPartSize && c.PartSize <= MaxPartSize && c.Size > 0 && c.Size < 1<<44 &&
		!slices.ContainsFunc(m.Bundles, func(b Bundle) bool { return b.Size <= 0 || b.Size > MaxPartSize })
}
