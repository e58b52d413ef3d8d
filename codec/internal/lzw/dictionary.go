package lzw

const (
	slotBits = 16
	slots    = 1 << slotBits

	// A key is an epoch, the parent node and a byte.
	epochStep = 1 << (slotBits + 1 + 8)
)

// A node names a string in the dictionary: the slot that holds it, or for a
// single byte, slots plus that byte. Hashing the parent's slot and not its code
// lets the processor start the next probe before the last one has loaded.
type node = uint32

// dictionary is the encoders' table of strings, open-addressed and kept sparse
// so that probes seldom collide.
type dictionary struct {
	keys  [slots]uint32
	codes [slots + 256]uint16
	// Keys below epoch are from before the last reset, and count as free.
	epoch uint32
}

// reset empties the dictionary. It must precede the first use.
func (t *dictionary) reset() {
	if t.epoch == 0 {
		for b := range 256 {
			t.codes[slots+b] = uint16(b)
		}
	}
	if t.epoch += epochStep; t.epoch == 0 {
		clear(t.keys[:])
		t.epoch = epochStep
	}
}

func root(b byte) node { return slots + node(b) }

// home is the first slot to probe for the string parent + b.
func home(parent node, b byte) node {
	return (parent<<8 | node(b)) * 0x9E3779B1 >> (32 - slotBits)
}

func (t *dictionary) key(parent node, b byte) uint32 {
	return t.epoch | parent<<8 | uint32(b)
}

// find returns the slot of the string parent + b, or else the slot to add it in.
func (t *dictionary) find(parent node, b byte) (slot node, found bool) {
	key := t.key(parent, b)
	for slot = home(parent, b); ; slot = (slot + 1) % slots {
		if k := t.keys[slot]; k == key || k < t.epoch {
			return slot, k == key
		}
	}
}

func (t *dictionary) add(slot, parent node, b byte, code int) {
	t.keys[slot] = t.key(parent, b)
	t.codes[slot] = uint16(code)
}
