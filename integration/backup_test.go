package integration

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// changeSomeFiles is a day's work on a tree.
func changeSomeFiles(t *testing.T, root string, night int, random *rand.Rand) {
	files := value(filepath.Glob(root + "/*/*.go"))
	for i := range 12 {
		file := files[random.IntN(len(files))]
		data, err := os.ReadFile(file)
		if os.IsNotExist(err) {
			continue
		}
		fresh := fmt.Sprintf("%s/new%d-%d.go", filepath.Dir(files[random.IntN(len(files))]), night, i)
		switch i % 6 {
		case 0:
			err = os.Remove(file)
		case 1:
			err = os.Rename(file, fresh)
		case 2:
			err = os.Link(file, fresh)
		case 3:
			err = os.WriteFile(fresh, text(random.Uint64(), random.IntN(200000)), 0o600)
		case 4:
			err = os.Chmod(file, 0o640)
		default:
			err = os.WriteFile(file, slices.Insert(data, len(data)/2, fmt.Appendf(nil, "// night %d\n", night)...), 0)
		}
		must(t, err)
	}
}

func TestThirtyNightsOfBackups(t *testing.T) {
	long(t)
	t.Parallel()
	needTools(t, "rsync")
	v, random := mounted(t), rand.New(rand.NewPCG(*seed, 3))
	v.sh(fmt.Sprintf("cp -r --no-preserve=mode %q home", goSource(t)+"/net"))
	nights := map[string]listing{}
	for night := range 30 {
		changeSomeFiles(t, v.dir+"/home", night, random)
		name := fmt.Sprintf("night%02d", night)
		v.sh("rsync -aH --modify-window=-1 --delete home/ mnt/home/; rdcfs snapshot create mnt " + name)
		nights[name] = list(t, v.dir+"/home", withMtimes)
		if night%10 == 9 {
			v.sh("rdcfs snapshot prune --keep-last 12 --keep-monthly 99 mnt; rdcfs gc mnt")
			v.remount()
		}
	}
	var kept []struct{ Name string }
	must(t, json.Unmarshal([]byte(v.sh("rdcfs snapshot list --json mnt")), &kept))
	// A month may end during the test, and keep one more.
	if names := slices.Sorted(maps.Keys(nights)); len(kept) < 13 || len(kept) > 14 || kept[0].Name != names[0] || kept[len(kept)-12].Name != names[18] {
		t.Errorf("pruning kept %v", kept)
	}
	for _, snapshot := range kept {
		nights[snapshot.Name].expectAt(t, v.path(".snapshots/"+snapshot.Name+"/home"), withMtimes)
	}
	if u := v.usage(""); v.storeSize() > u.Logical {
		t.Errorf("%d snapshots take %d bytes, and one plain copy %d", len(kept), v.storeSize(), u.Logical)
	}
}

// typedIn returns the commands that a document shows with their output, as one script.
func typedIn(t *testing.T, document string) string {
	var script strings.Builder
	for line := range strings.Lines(string(value(os.ReadFile(document)))) {
		if command, ok := strings.CutPrefix(line, "$ "); ok {
			script.WriteString(command)
		}
	}
	if script.Len() == 0 {
		t.Fatal(document + " has no commands")
	}
	return script.String()
}

func TestBackupGuide(t *testing.T) {
	t.Parallel()
	t.Run("s3", func(t *testing.T) {
		v := newVolume(t)
		followBackupGuide(t, v, v.withServer().Remote("home"))
	})
	t.Run("directory", func(t *testing.T) { followBackupGuide(t, newVolume(t).withOwnHome(), "offsite") })
}

func followBackupGuide(t *testing.T, v *volume, remote string) {
	needFUSE(t)
	needTools(t, "rsync")
	guide := regexp.MustCompile(`s3://[^' ]*`).ReplaceAllLiteralString(typedIn(t, "../docs/backup.md"), remote)
	v.store, v.mnt = v.dir+"/srv/disk/store", v.dir+"/srv/backup"
	v.password = []string{"--password-file", v.dir + "/etc/rdcfs/backup.password"}
	v.sh("mkdir -p home/ann srv/disk; echo precious > home/ann/thesis.tex")
	v.sh(regexp.MustCompile(`([ =])(/srv|/home|/etc)`).ReplaceAllString(guide, "${1}"+v.dir+"$2"))
	v.try("cat {.,recovered,urgent,srv/backup/.snapshots/2*/home/ann}/thesis.tex").expect(t, 0, strings.Repeat("precious\n", 4))
	v.rdcfs("snapshot", "delete", v.mnt, "first").expect(t, 1, "is held")
}

func TestRemoteManual(t *testing.T) {
	t.Parallel()
	v := newVolume(t).withOwnHome()
	v.mount()
	script := "mkdir usb; seq 1000 > mnt/numbers; rdcfs snapshot create mnt monday\n" +
		strings.ReplaceAll(typedIn(t, "../docs/remote.md"), "/media/", "")
	t.Cleanup(func() { v.rdcfs("umount", "view") })
	v.try(script).expect(t, 0, "monday", "\nnumbers\n", "Behind by", "made a new store")
	v.rdcfs("push", "mnt").expect(t, 1, "not the remote's writer")
	v.rdcfs("fsck", "mnt").expect(t, 1, "no damage", "not the remote's writer")
	v.rdcfs("config", "--unset", "mnt", "remote").expect(t, 0)
}
