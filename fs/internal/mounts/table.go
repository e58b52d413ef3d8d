package mounts

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

const tablePath = "/proc/self/mountinfo"

// table has the mounts, oldest first.
type table []Mount

// readTable returns nothing where /proc is missing.
func readTable() table {
	text, _ := os.ReadFile(tablePath)
	return parseTable(text)
}

// parseTable hands the library a line at a time. It refuses one of over 64 KiB,
// which a very deep mountpoint can have, and that must not hide the others.
func parseTable(text []byte) (t table) {
	for line := range bytes.Lines(text) {
		if parsed, err := mountinfo.GetMountsFromReader(bytes.NewReader(line), nil); err == nil && len(parsed) == 1 {
			t = append(t, mountOf(parsed[0]))
		}
	}
	return t
}

func mountOf(info *mountinfo.Info) Mount {
	has := func(options, name string) bool { return slices.Contains(strings.Split(options, ","), name) }
	m := Mount{
		id: info.ID, parent: info.Parent, Device: fmt.Sprintf("%d:%d", info.Major, info.Minor),
		Root: info.Root, Point: info.Mountpoint, Type: info.FSType, Source: info.Source,
		ReadOnly: has(info.VFSOptions, "ro"), ReadOnlyHere: has(info.Options, "ro") || has(info.VFSOptions, "ro"),
		AllowOther: has(info.VFSOptions, "allow_other"),
	}
	if has(info.Options, "nosuid") {
		m.Guards |= unix.MS_NOSUID
	}
	if has(info.Options, "nodev") {
		m.Guards |= unix.MS_NODEV
	}
	return m
}

func (t table) find(match func(Mount) bool) (Mount, bool) {
	for _, m := range slices.Backward(t) {
		if match(m) {
			return m, true
		}
	}
	return Mount{}, false
}

// Find returns the newest mount that matches, even if another hides it.
func Find(match func(Mount) bool) (Mount, bool) { return readTable().find(match) }

// All returns the mounts that match.
func All(match func(Mount) bool) []Mount {
	return slices.DeleteFunc(readTable(), func(m Mount) bool { return !match(m) })
}

// At returns the mount that shows at a canonical path.
func At(path string) (Mount, bool) {
	if p := Locate(path); p.Mount.Point == path {
		return p.Mount, true
	}
	return Mount{}, false
}

// Of returns where the store at a canonical path is mounted: as a whole and for writing, if it is.
func Of(store string) (Mount, bool) {
	t := readTable()
	serves := func(m Mount) bool { return m.IsRdcfs() && t.locate(m.Source).Is(store) }
	if m, ok := t.find(func(m Mount) bool { return m.Root == "/" && !m.ReadOnlyHere && serves(m) }); ok {
		return m, true
	} else if m, ok := t.find(func(m Mount) bool { return m.Root == "/" && serves(m) }); ok {
		return m, true
	}
	return t.find(serves)
}

// OfSnapshots returns where snapshots of the store at a canonical path are mounted.
func OfSnapshots(store string) []Mount {
	place := Locate(store)
	return All(func(m Mount) bool { return m.Snapshot() != "" && place.Is(m.Store()) })
}

// DeviceName returns an st_dev as the mount table shows it.
func DeviceName(dev uint64) string { return fmt.Sprintf("%d:%d", unix.Major(dev), unix.Minor(dev)) }

// OnDevice returns a mount of the volume or the snapshot that has the given st_dev.
func OnDevice(dev uint64) (Mount, bool) {
	device := DeviceName(dev)
	return Find(func(m Mount) bool { return m.IsOurs() && m.Device == device })
}
