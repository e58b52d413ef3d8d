package sweep

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
)

// seenRemote spares reading a remote whose files have not changed.
type seenRemote struct {
	files string
	state state
}

// observe reads the whole world through new mounts. Nothing else may be mounted.
func (w *world) observe() state {
	s := state{"volume": {Kind: unreadable}}
	if w.mount() {
		s = w.observeMounted()
		w.dismiss(w.daemon, mntDir)
		w.daemon = nil
	} else {
		w.readOutside(s)
	}
	w.readRemote(s)
	return s
}

// observeMounted reads all but the remote, through the mount that is there.
func (w *world) observeMounted() state {
	s := state{}
	w.readVolume(s, "volume", mntDir)
	w.readOutside(s)
	return s
}

func (w *world) readOutside(s state) {
	for _, dir := range []string{srcDir, outDir} {
		w.inTime("reading "+dir, func() { w.readTree(s, dir, dir) })
	}
}

func (w *world) readRemote(s state) {
	if files := w.listFiles(remoteDir); files != w.seen.files {
		w.seen = seenRemote{files, state{}}
		// Mounting a directory without files would make a store there.
		if files == "" || !w.readStore(w.seen.state, "remote", remoteDir) {
			w.seen.state["remote"] = entry{Kind: unreadable}
		}
	}
	maps.Copy(s, w.seen.state)
}

// listFiles returns a text that changes with any file in a directory.
func (w *world) listFiles(dir string) string {
	var list strings.Builder
	for _, name := range filesIn(dir) {
		info, err := os.Stat(filepath.Join(dir, name))
		w.must(err)
		fmt.Fprintln(&list, name, info.Size(), info.ModTime())
	}
	return list.String()
}

// filesIn returns the paths of the regular files in a tree, sorted.
func filesIn(dir string) (names []string) {
	_ = fs.WalkDir(os.DirFS(dir), ".", func(name string, d fs.DirEntry, err error) error {
		if err == nil && d.Type().IsRegular() { // a missing directory has none
			names = append(names, name)
		}
		return nil
	})
	return names
}

// readStore reads a store or a remote, and reports whether it mounts.
func (w *world) readStore(s state, top, dir string, flags ...string) bool {
	scratch, err := os.MkdirTemp("", "")
	w.must(err)
	point := filepath.Join(scratch, "mnt")
	daemon := w.serve([]string{"XDG_CACHE_HOME=" + scratch}, append(flags, "-o", "ro", dir, point)...)
	if daemon == nil {
		return false
	}
	w.readVolume(s, top, point)
	w.dismiss(daemon, point)
	return true
}

func (w *world) readVolume(s state, top, point string) {
	s[top] = entry{Kind: directory}
	w.inTime("reading "+point, func() {
		w.readTree(s, top+"/live", point)
		w.readTree(s, top+"/snapshots", filepath.Join(point, ".snapshots"))
	})
}

func (w *world) readTree(s state, name, at string) {
	if err := w.readEntry(s, name, at); err != nil {
		note("  %v", err)
		s[name] = entry{Kind: unreadable}
	}
}

func (w *world) readEntry(s state, name, at string) error {
	info, err := os.Lstat(at)
	switch {
	case err != nil:
		return err
	case info.Mode().IsRegular():
		content, err := os.ReadFile(at)
		if err == nil {
			w.decodeFile(s, name, at, entry{Kind: file, Mode: info.Mode(), Content: string(content)})
		}
		return err
	case info.Mode().Type() == fs.ModeSymlink:
		target, err := os.Readlink(at)
		s[name] = entry{Kind: symlink, Content: target}
		return err
	case !info.IsDir():
		return errors.New(at + " is a special file")
	case w.decodeStore(s, name, at):
		return nil
	}
	s[name] = entry{Kind: directory}
	children, err := os.ReadDir(at)
	for _, child := range children {
		switch base := child.Name(); {
		case base == ".snapshots" || base == "ballast":
		case strings.HasPrefix(base, "before-restore"):
			// The names of these snapshots have the time. The newest comes last, and is the one that counts.
			s.remove(name + "/before-restore")
			w.readTree(s, name+"/before-restore", filepath.Join(at, base))
		default:
			w.readTree(s, name+"/"+base, filepath.Join(at, base))
		}
	}
	return err
}
