package blockstore

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"unicode/utf8"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/crypt"
	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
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

func isMemoryName(name string) bool { return name != writerName && !strings.Contains(name, ".") }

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

func (h *home) memoriseManifest(name string, m *replica.Manifest) error {
	memento, err := m.Memento(h.secrets.Keys)
	if err != nil {
		return err
	}
	return h.memorise(name, memento)
}

// readMemory returns the last manifest of a remote that was noted here, or nil.
func (h *home) readMemory(location bucket.Location) (*replica.Manifest, error) {
	stored, err := h.readRemotesFile(memoryName(location))
	m, _ := replica.Parse(stored, h.secrets.Keys) // a damaged one is forgotten
	return m, err
}

// readRemotesFile takes a missing file for an empty one.
func (h *home) readRemotesFile(name string) ([]byte, error) {
	size, exists, err := h.remotesDir().Size(name)
	if !exists {
		return nil, err
	}
	return h.remotesDir().ReadFile(name, int(min(size, replica.MaxPartSize)))
}

const maxFailureSize = 1024

// A failure is sealed, since it names the remote.
func (h *home) failureCipher() *crypt.Cipher { return h.secrets.Keys.Cipher("failure", crypt.Salt{}) }

func (h *home) memoriseFailure(name, failure string) error {
	return h.memorise(name, h.failureCipher().Seal(nil, []byte(failure[:min(len(failure), maxFailureSize)]), nil))
}

// readFailure returns nothing unless a push has failed.
func (h *home) readFailure(name string) string {
	stored, _ := h.readRemotesFile(name) // it is only shown
	if failure, ok := h.failureCipher().Open(nil, stored, nil); ok {
		return string(failure)
	} else if utf8.Valid(stored) { // from before failures were sealed
		return string(stored)
	}
	return "its reason cannot be read"
}

// concealMemories rewrites what earlier releases noted in an encrypted store:
// manifests with its keys, and failures in the clear.
func (h *home) concealMemories() error {
	names, err := h.remotesDir().Names()
	if err != nil {
		return err
	}
	for _, name := range names {
		if strings.HasPrefix(name, writerName) {
			continue
		}
		if err := h.concealMemory(name); err != nil {
			return err
		}
	}
	return nil
}

func (h *home) concealMemory(name string) error {
	stored, err := h.readRemotesFile(name)
	if err != nil || len(stored) == 0 {
		return err
	}
	m, _ := replica.Parse(stored, h.secrets.Keys) // a failure is none
	_, sealed := h.failureCipher().Open(nil, stored, nil)
	switch {
	case sealed || m != nil && !m.HoldsKeys():
		return nil
	case strings.HasSuffix(name, failureSuffix):
		return h.memoriseFailure(name, h.readFailure(name))
	case m != nil && isMemoryName(name):
		return h.memoriseManifest(name, m)
	}
	return h.remotesDir().Remove(name) // it is damaged or unfinished, and so forgotten anyway
}
