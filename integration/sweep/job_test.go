package sweep

import (
	"cmp"
	"slices"
	"strings"
)

// job is something that a user runs.
//
// Its script names its operands by variables, so that a sweep can move them:
//
//	VOLUME  the mountpoint, or the store if that is not mounted
//	MNT     the mountpoint
//	STORE   the store, and POINT where to mount it
//	REMOTE  the volume's remote
//	SRC     a directory of things to take in, and SOURCE the tree among them
//	OUT     an empty directory
//
// In its changes, they stand for places in a state. There, TREE is the live
// files to which VOLUME, MNT or STORE leads.
type job struct {
	name   string
	kind   string // jobs of one kind are variants of each other
	script string
	does   []change // in this order, if it exits with 0
	// proof is a script that passes after it, for what no state shows. It finds the volume at mnt.
	proof string
	// inPlace jobs write to the final names, where one that fails may leave a part.
	inPlace bool
	syncs   bool // it is a program that calls fsync
	// onlyReads is true of a job that changes nothing but its output. It gets fewer cases.
	onlyReads bool
	only      condition
	fixture   string
}

// condition is what a job needs of the volume.
type condition int

const (
	unmounted condition = iota + 1
	encrypted
	plain
)

func jobNamed(name string) job {
	return jobs[slices.IndexFunc(jobs, func(j job) bool { return j.name == name })]
}

func (j job) group() string        { return cmp.Or(j.kind, j.name) }
func (j job) usualFixture() string { return cmp.Or(j.fixture, "behind") }

func (j job) uses(operands ...string) bool {
	return slices.ContainsFunc(operands, func(operand string) bool { return strings.Contains(j.script, "$"+operand) })
}

// isProgram is true of a job that only uses a mount.
func (j job) isProgram() bool { return !strings.Contains(j.script, "rdcfs ") }

func (j job) usesVolume() bool { return j.uses("VOLUME", "MNT", "STORE") }

func (j job) canRun(t trial) bool {
	switch {
	case j.only == encrypted && !t.Encrypted, j.only == plain && t.Encrypted:
		return false
	case t.Mounted:
		return j.only != unmounted && j.usesVolume()
	}
	return !j.uses("MNT")
}
