package sweep

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/integration/internal/s3test"
)

const kiB, miB = 1 << 10, 1 << 20

// The world's directories. Each of the first four is a filesystem, which a sweep can fill or fail.
const (
	diskDir, farDir, srcDir, outDir = "disk", "far", "src", "out"

	storeDir = diskDir + "/store"
	// An S3 server on farDir has the same remote in its bucket.
	remoteDir = farDir + "/" + s3test.Bucket + "/remote"
	mntDir    = "mnt"
)

// roomy is the size of a filesystem that is not meant to be full. It stops a job that runs away.
const roomy = 256 * miB

// world is the working directory of one case, and what runs there. It has the
// same path in each sandbox, so a copy of a store finds the copy of its remote.
type world struct {
	order
	dir string

	before   state             // what the jobs start from
	meanings map[string]string // where in a state each operand leads
	daemon   *process          // of the mount that the jobs use
	seen     seenRemote

	mu     sync.Mutex
	report report
}

func (w *world) create() {
	w.dir = filepath.Join(w.WorkDir, "world")
	syscall.Umask(0o022)
	testdata, err := filepath.Abs("testdata")
	w.must(err)
	w.setenv("TESTDATA", testdata)
	w.mountMemory(w.dir)
	w.must(os.Chdir(w.dir))
	for _, dir := range []string{diskDir, farDir, srcDir, outDir} {
		w.mountMemory(dir)
	}
	for _, dir := range []string{mntDir, "home", "tmp"} {
		w.must(os.Mkdir(dir, 0o755))
	}
	w.setenv("PWD", w.dir, "HOME", w.path("home"), "TMPDIR", w.path("tmp"), "LC_ALL", "C", "GORACE", "halt_on_error=1 atexit_sleep_ms=0")
	// The passwords of testdata/encrypted.tar.gz, and one that it lacks.
	for _, password := range []string{"main", "spare", "old", "new"} {
		w.must(os.WriteFile(password+".password", []byte(password), 0o600))
	}
	if w.Trial.Encrypted {
		w.setenv("RDCFS_PASSWORD_FILE", w.path("main.password"))
	}
	w.setOperands()
}

func (w *world) setOperands() {
	volume := storeDir
	if w.Trial.Mounted {
		volume = mntDir
	}
	w.setenv("VOLUME", volume, "MNT", mntDir, "STORE", storeDir, "POINT", mntDir, "REMOTE", w.path(remoteDir))
	w.setenv("SRC", srcDir, "SOURCE", srcDir+"/tree", "OUT", w.path(outDir))
	w.meanings = map[string]string{
		"VOLUME": "volume", "TREE": "volume/live", "REMOTE": "remote", "SRC": "src", "SOURCE": "src/tree", "OUT": "out",
	}
}

func (w *world) path(name string) string { return filepath.Join(w.dir, name) }

func (w *world) setenv(pairs ...string) {
	for i := 0; i < len(pairs); i += 2 {
		w.must(os.Setenv(pairs[i], pairs[i+1]))
	}
}

func (w *world) mountMemory(dir string) {
	w.must(os.MkdirAll(dir, 0o755))
	w.must(unix.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprintf("mode=755,size=%d", roomy)))
}

// useS3 has the store and the jobs reach the remote through a server.
func (w *world) useS3() *s3test.Server {
	server, err := s3test.Start(w.path(farDir))
	w.must(err)
	for _, variable := range server.Environment(w.path("home")) {
		name, value, _ := strings.Cut(variable, "=")
		w.setenv(name, value)
	}
	w.setenv("REMOTE", server.Remote(filepath.Base(remoteDir)))
	w.setUp(`rdcfs config $STORE remote "$REMOTE"`)
	return server
}
