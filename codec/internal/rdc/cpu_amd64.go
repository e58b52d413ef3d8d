//go:build !purego

package rdc

import "golang.org/x/sys/cpu"

// Every processor with these three has LZCNT and POPCNT too.
var hasAssembly = cpu.X86.HasAVX2 && cpu.X86.HasBMI1 && cpu.X86.HasBMI2

func decodeGroups(dst, src []byte) (d, s int, control uint32) {
	if hasAssembly {
		return decodeGroupsAMD64(dst, src)
	}
	return decodeGroupsGo(dst, src)
}

func (e *encoder) scan(at int) int {
	if hasAssembly {
		return scanAMD64(e, at)
	}
	return e.scanGo(at)
}

func (e *encoder) parseCommon(size int) {
	if hasAssembly {
		parseCommonAMD64(e, size)
		return
	}
	e.parseCommonGo(size)
}

//go:noescape
func decodeGroupsAMD64(dst, src []byte) (d, s int, control uint32)

//go:noescape
func scanAMD64(e *encoder, at int) int

//go:noescape
func parseCommonAMD64(e *encoder, size int)
