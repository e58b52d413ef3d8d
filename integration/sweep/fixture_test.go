package sweep

import (
	"encoding/gob"
	"fmt"
	"os"
	"path/filepath"
	"sync"
)

// prelude makes what the jobs take in, and the store.
//
// The keys of the encrypted one were made by a build with the lowest cost of
// Argon2, since trying a real key takes longer than all the rest of a case.
const prelude = `
noise() { head -c $1 /dev/urandom; }
mkdir -p src/tree/sub src/loose far/backups past
{ seq 5000 9000; noise 20000; } > src/tree/report
noise 50000 > src/tree/photo
noise 90000 > src/tree/added
ln src/tree/added src/tree/sub/twin
echo 'a later note' > src/tree/sub/note
install -m 755 <(echo true) src/tree/sub/script
: > src/tree/empty
ln -s added src/tree/link
noise 300 > src/loose/small; noise 40000 > src/loose/medium; noise 200000 > src/loose/large
tar -czf src/tree.tgz -C src/tree .
rdcfs compress src/tree/report src/report.rdc
if [ -v RDCFS_PASSWORD_FILE ]; then tar -xzf "$TESTDATA/encrypted.tar.gz" -C disk; else rdcfs init $STORE; fi
rdcfs config $STORE push-every off
push() { rdcfs push $STORE $REMOTE; }
`

// sessions fills the volume in two sessions, and keeps the files of the first in "past".
// The folder "part" has the same names as the top, so every job can run there too.
const sessions = `
rdcfs mount $STORE mnt
mkdir -p mnt/docs/sub/deep mnt/keep
rdcfs codec set zstd mnt/docs/sub
{ seq 4000 9000; noise 20000; } > mnt/docs/report
cp -p src/tree/photo mnt/docs
echo 'a note' > mnt/docs/sub/note
seq 900 > mnt/docs/sub/deep/leaf
noise 20000 > mnt/docs/passing
noise 40000 > mnt/keep/other
ln -s report mnt/docs/link
rdcfs snapshot create mnt first
rdcfs umount mnt
push
cp -a disk far past
if [ -v RDCFS_PASSWORD_FILE ]; then
	rdcfs key remove $STORE $(rdcfs key list --password-file old.password $STORE | awk '/current/ { print $1 }')
fi
rdcfs gc $STORE
rdcfs mount $STORE mnt
rm mnt/docs/passing
echo stale > mnt/docs/stale
echo end | dd of=mnt/docs/sparse bs=1 seek=40000 status=none
noise 30000 | dd of=mnt/garbage conv=fsync status=none
rm mnt/garbage
rdcfs snapshot create mnt second
rdcfs snapshot hold mnt second
mkdir mnt/part
cp -a mnt/docs mnt/keep mnt/part
rdcfs snapshot create mnt third
echo 'in no snapshot' >> mnt/docs/report
noise 40000 > mnt/docs/fresh
noise 3000 > mnt/part/docs/fresh
rdcfs umount mnt
push
`

const (
	linked  = "rdcfs config $STORE remote $REMOTE\n"
	evicted = linked + "rdcfs config $STORE keep-local 0; push\n"
	behind  = "noise 20000 > late; rdcfs import $STORE late keep\n"
	// Its ballast is too much to read in each case, and is left out of every state.
	ballast = "mkdir ballast; (cd ballast; %s); rdcfs import $STORE ballast ballast\n"
)

// fixtures are the scripts that follow those sessions.
var fixtures = map[string]string{
	"alone":    "rm -r $REMOTE",
	"pushed":   linked + "push",
	"behind":   linked + behind,
	"evicted":  evicted,
	"outgrown": evicted + behind,
	"data":     linked + fmt.Sprintf(ballast, "noise 2000000 > data"),
	"names":    linked + fmt.Sprintf(ballast, "seq -f %0200g 400 | xargs touch"),
	"copies":   linked + fmt.Sprintf(ballast, "noise 500000 > 0; tee {1..60} < 0 > /dev/null"),
}

// fixtureBuilds has a function for each fixture that builds it once.
var fixtureBuilds sync.Map

// fixtureDir returns where the files of a fixture are kept.
func fixtureDir(name string, encrypted bool) (string, error) {
	o := order{Trial: trial{Fixture: name, Encrypted: encrypted}, BuildFixture: true, WorkDir: workDir}
	build, _ := fixtureBuilds.LoadOrStore(o.Trial, sync.OnceValue(func() error {
		if result, transcript := send(o); len(result.Violations) > 0 {
			return fmt.Errorf("the fixture %s: %v\n%s", name, result.Violations, transcript)
		}
		return nil
	}))
	return o.fixturePath(""), build.(func() error)()
}

func (o order) fixturePath(name string) string {
	return filepath.Join(o.WorkDir, fmt.Sprintf("%s-%t", o.Trial.Fixture, o.Trial.Encrypted), name)
}

func (w *world) buildFixture() {
	w.setUp(prelude + sessions + fixtures[w.Trial.Fixture])
	w.unmountAll()
	w.setUp(fmt.Sprintf("mkdir %q; cp -a disk far src past %[1]q", w.fixturePath("")))
	file, err := os.Create(w.fixturePath("state"))
	w.must(err)
	w.must(gob.NewEncoder(file).Encode(w.observe()))
	w.must(file.Close())
}

func (w *world) loadFixture() {
	w.setUp(fmt.Sprintf("cp -a %q/{disk,far,src} .", w.fixturePath("")))
	file, err := os.Open(w.fixturePath("state"))
	w.must(err)
	w.must(gob.NewDecoder(file).Decode(&w.before))
	w.must(file.Close())
	w.seen = seenRemote{w.listFiles(remoteDir), w.before.below("remote")}
}
