package volume

// holdGroup counts the holds of neighbouring inodes. The kernel may hold
// millions, mostly in runs, and a map entry for each would be much larger.
type holdGroup [holdGroupSize]uint32

const holdGroupSize = 8

// Hold keeps a file usable, even without a name, until Release.
func (v *Volume) Hold(id ID) {
	if id.Frozen() {
		return
	}
	v.holdsMu.Lock()
	defer v.holdsMu.Unlock()
	group := v.holds[id/holdGroupSize]
	group[id%holdGroupSize]++
	v.holds[id/holdGroupSize] = group
}

// Release undoes count calls of Hold.
func (v *Volume) Release(id ID, count uint32) {
	v.holdsMu.Lock()
	defer v.holdsMu.Unlock()
	group := v.holds[id/holdGroupSize]
	left := &group[id%holdGroupSize]
	if *left -= min(count, *left); *left == 0 && v.orphans.Load() {
		signal(v.cleanSoon)
	}
	if v.holds[id/holdGroupSize] = group; group == (holdGroup{}) {
		delete(v.holds, id/holdGroupSize)
	}
}

func (v *Volume) isHeld(id ID) bool {
	v.holdsMu.Lock()
	defer v.holdsMu.Unlock()
	return v.holds[id/holdGroupSize][id%holdGroupSize] != 0
}
