//go:build !amd64 || purego

package rdc

func decodeGroups(dst, src []byte) (d, s int, control uint32) { return decodeGroupsGo(dst, src) }

func (e *encoder) scan(at int) int { return e.scanGo(at) }

func (e *encoder) parseCommon(size int) { e.parseCommonGo(size) }
