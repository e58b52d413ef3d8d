package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// frozenTrees is what a frozen store must show, by the path of each tree's top.
type frozenTrees map[string]listing

// frozen is an archive with a store, and perhaps its password and its remote.
// Every release must open these as they are. They are never made again.
type frozen struct {
	name, archive string
	trees         frozenTrees
}

func frozenStores(t *testing.T) (all []frozen) {
	for _, archive := range value(filepath.Glob(value(filepath.Abs("testdata/*.tar.gz")))) {
		path := strings.TrimSuffix(archive, ".tar.gz")
		f := frozen{name: filepath.Base(path), archive: archive}
		must(t, json.Unmarshal(value(os.ReadFile(path+".json")), &f.trees))
		all = append(all, f)
	}
	if len(all) == 0 {
		t.Fatal("there are no frozen stores")
	}
	return all
}

func (f frozen) is(kind string) bool { return strings.HasSuffix(f.name, kind) }

func (f frozen) thaw(t *testing.T) *volume {
	v := newVolume(t).withOwnHome()
	v.sh(fmt.Sprintf("tar -xzf %q --no-same-owner", f.archive))
	if f.is("encrypted") {
		v.password = []string{"--password-file", v.dir + "/password"}
	}
	return v
}

func (f frozen) expectIn(v *volume) {
	for top, want := range f.trees {
		want.expectAt(v.t, v.path(top), withIdentity)
	}
	for _, name := range codecs {
		if u := v.usage("codecs/" + name); u.Codecs[name].Stored == 0 {
			v.t.Errorf("codecs/%s has %+v", name, u)
		}
		v.rdcfs("codec", "get", "mnt/codecs/"+name).expect(v.t, 0, name+" ")
	}
	if !f.is("format1") {
		v.try("lsattr mnt/flagged; stat -c %W mnt/flagged | grep -v '^0$'").expect(v.t, 0, "-iad-")
		v.rdcfs("snapshot", "list", "mnt").expect(v.t, 0, "held")
	}
}

func TestFrozenStoresOpenWhole(t *testing.T) {
	t.Parallel()
	for _, f := range frozenStores(t) {
		harms := map[string]string{"as it is": "", "without its index": "rm -r store/index"}
		if !f.is("crashed") {
			harms["without its journal"] = "rm -r store/journal"
		}
		if !f.is("format1") && !f.is("crashed") {
			harms["with bad sectors"] = "for s in store/segments/*.seg; do printf ruined | dd of=$s bs=1 seek=100 conv=notrunc; done; " +
				"rdcfs fsck --repair store $(test ! -e password || echo --password-file password)"
		}
		for name, harm := range harms {
			t.Run(f.name+" "+name, func(t *testing.T) {
				v := f.thaw(t)
				v.sh(harm)
				v.mount()
				v.sh("rdcfs fsck mnt; rdcfs gc mnt")
				v.twice(func() { f.expectIn(v) })
			})
		}
	}
}

func TestFrozenRemotesOpenWhole(t *testing.T) {
	t.Parallel()
	for _, f := range frozenStores(t) {
		if f.is("format1") || f.is("crashed") {
			continue
		}
		t.Run(f.name, func(t *testing.T) {
			v := f.thaw(t)
			v.sh("mv store away") // so that all is read from the remote
			v.unlocked("fsck", "remote").expect(t, 0, "clean")
			v.unlocked("clone", "remote", "clone").expect(t, 0)
			v.mountOf(v.dir+"/clone", func() { f.expectIn(v) })
			v.mountOf(v.dir+"/remote", func() { f.expectIn(v) })
			// Its store is still its writer.
			v.sh("mv away store")
			v.unlocked("snapshot", "create", "store", "later").expect(t, 0)
			v.unlocked("push", "store", "remote").expect(t, 0)
			v.unlocked("snapshot", "list", "remote").expect(t, 0, "later")
			v.mountOf(v.dir+"/remote", func() { f.expectIn(v) })
		})
	}
}
