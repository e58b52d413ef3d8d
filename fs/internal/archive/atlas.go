package archive

import (
	"slices"
	"strings"
	"sync"

	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// atlas knows the places of the directories that an import has met, and so the
// path of any place in them. Most imports need no paths, and leave places nil.
type atlas struct {
	dest volume.ID

	mu     sync.Mutex
	places map[volume.ID]place
}

func (a *atlas) note(dir volume.ID, p place) {
	if a.places != nil {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.places[dir] = p
	}
}

func (a *atlas) placeOf(dir volume.ID) place {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.places[dir]
}

// path leads from the directory top to p.
func (a *atlas) path(top volume.ID, p place) string {
	a.mu.Lock()
	defer a.mu.Unlock()
	names := []string{p.name}
	// Renames through a mount could close a circle.
	for p.dir != top && p.dir != 0 && len(names) <= len(a.places) {
		p = a.places[p.dir]
		names = append(names, p.name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}
