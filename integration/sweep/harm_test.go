package sweep

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// The harms.
const (
	missing   = "missing"
	away      = "away" // it is missing, and is back before the last repair
	emptied   = "emptied"
	halved    = "halved"
	earlyBit  = "early-bit" // in its header
	middleBit = "middle-bit"
	older     = "older"   // as it was after the first session
	swapped   = "swapped" // it has the bytes of the file of its kind before it
)

// target is a file or a folder that can be harmed.
type target struct {
	name        string // such as store:segments:N.seg:2
	path        string // in the world
	predecessor string
	harms       []string
}

// targetsIn lists those of a fixture.
func targetsIn(fixture string) (targets []target) {
	for _, top := range []string{storeDir, remoteDir} {
		last, counts := map[string]string{}, map[string]int{}
		for _, name := range filesIn(filepath.Join(fixture, top)) {
			kind := numberless(filepath.Base(top) + "/" + name)
			counts[kind]++
			t := target{name: fmt.Sprintf("%s:%d", kind, counts[kind]), path: filepath.Join(top, name), predecessor: last[kind]}
			t.harms = t.possibleHarms(fixture)
			targets, last[kind] = append(targets, t), t.path
		}
		folders, _ := os.ReadDir(filepath.Join(fixture, top)) // a fixture may have no remote
		for _, folder := range folders {
			if folder.IsDir() {
				name := filepath.Base(top) + ":" + folder.Name()
				targets = append(targets, target{name: name, path: filepath.Join(top, folder.Name()), harms: []string{missing, older}})
			}
		}
		if top == remoteDir && len(folders) > 0 {
			targets = append(targets, target{name: "remote", path: top, harms: []string{missing, away, older}})
		}
	}
	return targets
}

func (t target) possibleHarms(fixture string) []string {
	harms := []string{missing}
	if strings.Contains(t.name, ":segments:") {
		harms = append(harms, away)
	}
	now, _ := os.ReadFile(filepath.Join(fixture, t.path)) // harm reports a file that cannot be read
	if len(now) > 0 {
		harms = append(harms, emptied, halved, earlyBit, middleBit)
	}
	if past, err := os.ReadFile(filepath.Join(fixture, "past", t.path)); err == nil && !bytes.Equal(past, now) {
		harms = append(harms, older)
	}
	if t.predecessor != "" {
		harms = append(harms, swapped)
	}
	return harms
}

// hasOnlyCopy is true of data that a fixture keeps in one place. All else is there twice.
func (t target) hasOnlyCopy(fixture string) bool {
	holdsData := t.path == remoteDir || strings.Contains(t.name, ":segments") && !strings.Contains(t.name, ".par")
	return holdsData && (fixture == "alone" || fixture == "evicted" && within(t.path, remoteDir))
}

func (w *world) harm(t target, how string) {
	note("# %s is %s", t.path, how)
	switch how {
	case missing:
		w.must(os.RemoveAll(t.path))
	case away:
		w.setUp(fmt.Sprintf("mv %s away", t.path))
	case older:
		w.setUp(fmt.Sprintf("rm -r %s; [ ! -e %q ] || cp -a %[2]q %[1]s", t.path, w.fixturePath("past/"+t.path)))
	case swapped:
		w.setUp(fmt.Sprintf("cp %s %s", t.predecessor, t.path))
	default:
		content, err := os.ReadFile(t.path)
		w.must(err)
		w.must(os.WriteFile(t.path, harmed(content, how), 0))
	}
}

// putBack reports whether what was away is as it was. Its place may have been taken, or be gone.
func (w *world) putBack(t target) bool {
	return w.sh(fmt.Sprintf("[ ! -e %s ]; mv away %[1]s", t.path))
}

func harmed(content []byte, how string) []byte {
	switch how {
	case emptied:
		return nil
	case halved:
		return content[:len(content)/2]
	case earlyBit:
		content[min(6, len(content)-1)] ^= 1
	case middleBit:
		content[len(content)/2] ^= 1
	}
	return content
}
