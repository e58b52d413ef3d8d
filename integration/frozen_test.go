package integration

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

var freeze = flag.String("freeze", "", "as root, add a store of today's format to testdata under this `name`")

// frozenTrees is what a frozen store must show, by the path of each tree's top.
type frozenTrees map[string]listing

// Every release must open these as they are. They are never made again.
func TestFrozenStoresOpenWhole(t *testing.T) {
	t.Parallel()
	if *freeze != "" {
		freezeStore(t, value(filepath.Abs("testdata/"+*freeze)))
	}
	archives := value(filepath.Glob(value(filepath.Abs("testdata/*.tar.gz"))))
	if len(archives) == 0 {
		t.Fatal("there are no frozen stores")
	}
	for _, archive := range archives {
		var trees frozenTrees
		must(t, json.Unmarshal(value(os.ReadFile(strings.TrimSuffix(archive, ".tar.gz")+".json")), &trees))
		for _, without := range []string{"nothing", "index", "journal"} {
			t.Run(filepath.Base(archive)+" without "+without, func(t *testing.T) {
				v := newVolume(t)
				v.sh(fmt.Sprintf("tar -xzf %q --no-same-owner; rm -rf store/%s", archive, without))
				v.mount()
				v.sh("rdcfs fsck mnt; rdcfs gc mnt")
				v.twice(func() {
					for top, want := range trees {
						want.expectAt(t, v.path(top), withIdentity)
					}
					for _, name := range codecs {
						if u := v.usage("codecs/" + name); u.Codecs[name].Stored == 0 {
							t.Errorf("codecs/%s has %+v", name, u)
						}
						v.rdcfs("codec", "get", "mnt/codecs/"+name).expect(t, 0, name+" ")
					}
				})
			})
		}
	}
}

// freezeStore leaves a checkpoint, a log after it, an index and history. Anyone may read its files.
func freezeStore(t *testing.T, path string) {
	v := mounted(t)
	v.sh(oddTree + `cd odd; seq 9000 > numbers; setfattr -x trusted.secret numbers; chmod o+r nothing; rm new*; echo odd > 'Grüße, 世界'
		cd ..; cp -a odd mnt/; mkdir mnt/codecs`)
	for i, name := range codecs {
		v.write("codecs/"+name, nil)
		must(t, unix.Setxattr(v.path("codecs/"+name), "user.rdcfs.codec", []byte(name), 0))
		v.write("codecs/"+name, slices.Concat(text(uint64(i), blockSize), bytes.Repeat([]byte{'r'}, blockSize), noise(1, 300)))
	}
	v.sh(`cp mnt/codecs/rdc mnt/shared; rdcfs snapshot create mnt first; echo more >> mnt/odd/numbers; rdcfs gc mnt
		rdcfs snapshot create mnt second; rm mnt/odd/tiny; mv mnt/odd/dir mnt/moved; truncate -s 20000 mnt/shared`)
	v.remount()
	trees := frozenTrees{}
	for _, top := range []string{"", ".snapshots/first", ".snapshots/second"} {
		trees[top] = list(t, v.path(top), withIdentity)
	}
	v.unmount()
	v.sh(fmt.Sprintf("set -C; tar -cS --exclude=reserve store | gzip -9n > %q.tar.gz", path))
	must(t, os.WriteFile(path+".json", value(json.MarshalIndent(trees, "", " ")), 0o644))
}
