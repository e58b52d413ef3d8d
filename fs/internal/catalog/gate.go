package catalog

// gateKey lies outside every tree, so that a restore does not reopen the snapshots to others.
const gateKey = "G"

// Gate is the mode and the owner of the directory of snapshots.
type Gate struct{ Mode, UID, GID uint32 }

// Gate returns false if none has been set.
func (t *Tree) Gate() (Gate, bool, error) {
	value, err := t.store.Get(gateKey)
	if value == nil || err != nil {
		return Gate{}, false, err
	}
	f := fields{rest: value}
	g := Gate{Mode: uint32(f.upTo(0o7777)), UID: f.uint32(), GID: f.uint32()}
	return g, true, f.err()
}

// PutGate sets the mode and the owner of the directory of snapshots.
func (tx *Tx) PutGate(g Gate) {
	tx.Store.Put(gateKey, appendNumbers(nil, uint64(g.Mode), uint64(g.UID), uint64(g.GID)))
}
