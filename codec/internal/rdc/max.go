package rdc

import "sync"

const (
	chainBits = 14
	// The search earns effortPerByte at each position and can save up to
	// maxEffort, which bounds its time on any input. A unit of effort is a
	// candidate tried or a word compared.
	effortPerByte = 20
	maxEffort     = 512

	// What an item costs in bits, its control bit included.
	literalCost = 9
	shortCost   = 17
	longCost    = 25
)

// maxEncoder finds the longest copy and run at every position, then the
// cheapest path through them. A code costs the same at any distance, so the
// longest copy stands for all the others.
type maxEncoder struct {
	// latest and earlier chain the positions whose three bytes hash alike. They
	// hold a position plus one, and 0 ends a chain.
	latest  [1 << chainBits]uint16
	earlier [maxBlock]uint16

	run      [maxBlock + 1]uint16 // length of the run at each position
	length   [maxBlock]uint16     // of the longest copy, and later of the chosen item
	distance [maxBlock]uint16
	cost     [maxBlock + 1]uint32 // bits from each position to the end
	effort   int
	output
}

var maxEncoders = sync.Pool{New: func() any { return new(maxEncoder) }}

// EncodeMax is Encode with a far more thorough search.
func EncodeMax(dst, src []byte) int {
	e := maxEncoders.Get().(*maxEncoder)
	defer maxEncoders.Put(e)

	size := uint(len(src))
	e.start(src)
	e.index(size)
	e.findCopies(size)
	e.choose(size)
	for at := uint(0); at < size; {
		n := uint(e.length[at])
		switch {
		case n < minLength:
		case n <= uint(e.run[at]):
			e.putRun(at, n)
		default:
			e.putCopy(at, n, uint(e.distance[at]))
		}
		at += n
	}
	return e.finish(dst, size)
}

// index fills the chains and the run lengths.
func (e *maxEncoder) index(size uint) {
	clear(e.latest[:])
	for at := range size {
		slot := &e.latest[uint32(e.load64(at))*hashFactor>>(32-chainBits)]
		e.earlier[at], *slot = *slot, uint16(at+1)
	}
	run := uint16(0)
	for at := int(size) - 1; at >= 0; at-- {
		if e.text[at] != e.text[at+1] {
			run = 0
		}
		run = min(run+1, maxRun)
		e.run[at] = run
	}
}

// findCopies fills length and distance.
func (e *maxEncoder) findCopies(size uint) {
	var n, distance uint
	e.effort = maxEffort
	for at := range size {
		e.effort = min(e.effort+effortPerByte, maxEffort)
		most := min(size-at, maxCopy)
		// What remains of the last copy is the one to beat. If a limit cut it
		// short, it may now go further.
		if n > 0 {
			n--
			n += e.common(at+n, at+n-distance, min(most, distance)-n)
			n, distance = e.widen(at, n, distance, most)
		}
		if beat := max(n, uint(e.run[at]), minLength-1); beat < most {
			if longer, from := e.search(at, beat, most); longer > beat {
				n, distance = longer, from
			}
		}
		e.length[at], e.distance[at] = uint16(n), uint16(distance)
	}
}

// search looks for a copy to text[at] of more than n bytes and at most most.
//
// Such a copy includes the three bytes that end at text[at+n], so it follows
// their chain. They broke the best copy so far, which makes them rarer than
// the three at the start.
func (e *maxEncoder) search(at, n, most uint) (longest, distance uint) {
	anchor := at + n - 2
	link := anchor + 1
	effort := e.effort
	for ; effort > 0; effort-- {
		link = uint(e.earlier[(link-1)%maxBlock])
		back := anchor + 1 - link
		if link == 0 || back > min(at, maxDistance) {
			break
		}
		if back <= n || (e.load64(at)^e.load64(at-back))<<40 != 0 {
			continue
		}
		m := e.common(at, at-back, min(most, back))
		effort -= int(m/8) + 1
		if m > n {
			if n, distance = m, back; n == most {
				break
			}
		}
	}
	e.effort = effort
	return n, distance
}

// choose replaces each length with that of the item which starts the cheapest
// path to the end.
//
// Dropping the first byte of a parse never makes it more than a bit dearer, so
// of each kind of code only the longest is worth trying.
func (e *maxEncoder) choose(size uint) {
	e.cost[size] = 0
	for at := int(size) - 1; at >= 0; at-- {
		copied, run := int(e.length[at]), int(e.run[at])
		n, cost := 1, literalCost+e.cost[at+1]
		if long := max(copied, run); long >= minLength {
			short := max(min(copied, minLongCopy-1), min(run, minLongRun-1))
			if c := shortCost + e.cost[at+short]; c <= cost {
				n, cost = short, c
			}
			if c := longCost + e.cost[at+long]; c < cost {
				n, cost = long, c
			}
		}
		e.length[at], e.cost[at] = uint16(n), cost
	}
}
