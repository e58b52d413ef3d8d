package lzw

const slots = 1 << 16

// A node names a string in the dictionary: the slot that holds it, or for a
// single byte, slots plus that byte. Hashing the parent's slot and not its code
// lets the processor start the next probe before the last one has loaded.
type node = uint

// dictionary is the encoders' table of strings, open-addressed and kept sparse
// so that probes seldom collide.
type dictionary struct {
	// used has a bit for each slot. It fits the first-level cache, so the branch
	// that ends a string, which no processor predicts, resolves early.
	used  [slots / 64]uint64
	keys  [slots]uint32
	codes [slots + 256]uint16
}

// reset empties the dictionary. It must precede the first use.
func (t *dictionary) reset() {
	clear(t.used[:])
	for b := range 256 {
		t.codes[slots+b] = uint16(b)
	}
}

func root(b byte) node { return slots + node(b) }

func key(parent node, b byte) uint32 { return uint32(parent<<8) | uint32(b) }

// home is the first slot to probe for the string parent + b.
func home(parent node, b byte) node { return (parent*9 + node(b)*0x9E37 + 1) % slots }

func (t *dictionary) isUsed(slot node) bool { return t.used[slot%slots/64]&(1<<(slot%64)) != 0 }

func (t *dictionary) add(slot node, key uint32, code int) {
	slot %= slots
	t.used[slot/64] |= 1 << (slot % 64)
	t.keys[slot], t.codes[slot] = key, uint16(code)
}
