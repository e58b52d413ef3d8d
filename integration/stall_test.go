package integration

// One caller's trouble is its own.

import (
	"fmt"
	"os"
	"os/exec"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/integration/internal/s3test"
)

// process is a command that runs beside a test.
type process struct {
	*exec.Cmd
	ended chan error
}

func (v *volume) begin(name string, args ...string) process {
	p := process{exec.Command(name, args...), make(chan error, 1)}
	p.Dir, p.Env = v.dir, append(os.Environ(), v.env...)
	must(v.t, p.Start())
	go func() { p.ended <- p.Wait() }()
	v.t.Cleanup(func() { _ = p.Process.Kill() }) // it has usually ended
	return p
}

func (p process) hasEnded() bool { return len(p.ended) > 0 }

func TestEndingAnImportThatWaitsFailsNoOtherWriter(t *testing.T) {
	long(t)
	t.Parallel()
	v := onTmpfs(t, 48*miB)
	server := v.withServer()
	v.mount()
	must(t, os.WriteFile(v.dir+"/first", noise(1, 24*miB), 0o644))
	must(t, os.WriteFile(v.dir+"/second", noise(2, 24*miB), 0o644))
	v.sh(`rdcfs config mnt remote "$REMOTE"; rdcfs config mnt keep-local 0; rdcfs push mnt; touch mnt/second`)
	server.Fail(func() s3test.Fault { return s3test.Unavailable })
	importer := v.begin(program, "import", "mnt", "first", ".")
	eventually(t, "the volume is full", func() bool { return available(v.mnt) < miB })
	writer := v.begin("dd", "if=second", "of=mnt/second", "bs=8M", "conv=fsync")
	eventually(t, "the writer has begun", func() bool { return v.stat("second").Size > 0 })
	time.Sleep(500 * time.Millisecond) // for its data to reach the daemon
	must(t, importer.Process.Signal(syscall.SIGINT))
	eventually(t, "the import has ended", importer.hasEnded)
	server.Fail(nil)
	eventually(t, "the writer has ended", writer.hasEnded)
	must(t, <-writer.ended)
	v.twice(func() { v.expectFile("second", noise(2, 24*miB)) })
}

func TestReadersOfAFailingRemoteHoldUpNobody(t *testing.T) {
	t.Parallel()
	t.Run("in the volume", func(t *testing.T) { readBesideAFailingRemote(t, "mnt") })
	t.Run("in a mounted snapshot", func(t *testing.T) { readBesideAFailingRemote(t, "old") })
}

func readBesideAFailingRemote(t *testing.T, dir string) {
	const readers = 40
	v := newVolume(t)
	server := v.withServer()
	v.mount()
	for i := range uint64(readers + 1) {
		v.write(fmt.Sprint(i), noise(i, 100*kiB))
	}
	v.sh(`rdcfs config mnt remote "$REMOTE"; rdcfs config mnt push-every off; rdcfs config mnt keep-local 0; rdcfs push mnt`)
	v.write("local", noise(100, miB))
	v.remount()
	if dir != "mnt" {
		v.sh("rdcfs snapshot create mnt s; rdcfs mount --snapshot s store " + dir)
		defer v.rdcfs("umount", dir)
	}
	var requests atomic.Int32
	server.Fail(func() s3test.Fault {
		requests.Add(1)
		return s3test.Unavailable
	})
	direct := v.begin("dd", fmt.Sprint("if=", dir, "/", readers), "iflag=direct", "bs=64k")
	eventually(t, "the direct reader waits", func() bool { return requests.Load() > 0 })
	var waiting []process
	for i := range readers {
		waiting = append(waiting, v.begin("cp", fmt.Sprint(dir, "/", i), fmt.Sprint("copy", i)))
	}
	eventually(t, "all are reading", func() bool { return v.try(fmt.Sprintf("[ $(ls copy* | wc -l) = %d ]", readers)).status == 0 })
	v.expectFile("../"+dir+"/local", noise(100, miB))
	must(t, direct.Process.Kill())
	eventually(t, "the direct reader has ended", direct.hasEnded)
	// Had either waited for the others to give up, those would have failed.
	server.Fail(nil)
	for i, reader := range waiting {
		must(t, <-reader.ended)
		if firstDifference(value(os.ReadFile(fmt.Sprint(v.dir, "/copy", i))), noise(uint64(i), 100*kiB)) >= 0 {
			t.Errorf("copy %d is wrong", i)
		}
	}
}

func TestAnImportThatRunsOutOfDescriptorsFailsAlone(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh("mkdir -p deep/$(printf 'd/%.0s' $(seq 400))")
	must(t, unix.Prlimit(v.daemon.Process.Pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 256, Max: 256}, nil))
	stop := meanwhile(t, func(round int) error { return writeSynced(v.path("file"), noise(uint64(round), 50*kiB)) })
	for range 5 {
		v.rdcfs("import", "mnt", "deep", "deep").expect(t, 1, "too many open files")
	}
	stop()
	must(t, writeSynced(v.path("last"), []byte("stored")))
}

func TestADiskThatTurnsReadOnlyCanBeRescuedAndLetGo(t *testing.T) {
	t.Parallel()
	v, d := onDisk(t, 200*miB)
	v.mount()
	v.write("file", noise(1, miB))
	// badger then has something to write when it closes.
	v.repeat("vast", 1<<30)
	v.sh("rdcfs sync mnt")
	eventually(t, "the index has been written", func() bool { return v.try("ls disk/store/index/*.mem").status == 0 })
	v.sh("mount -o remount,abort disk")
	v.try("echo late > mnt/late; sync mnt/late").expect(t, 1)
	v.rdcfs("gc", "mnt").expect(t, 1)
	v.rdcfs("clone", "mnt", "rescued").expect(t, 0, "may lack")
	v.sh("rdcfs cat rescued file | cmp - mnt/file; rdcfs fsck rescued")
	v.rdcfs("umount", "mnt").expect(t, 1)
	eventually(t, "the daemon has ended", v.hasExited)
	v.daemon = nil
	v.rdcfs("fsck", v.store).expect(t, 1, "disk has failed")
	v.sh("umount disk")
	d.mount()
	v.mount()
	v.expectFile("file", noise(1, miB))
}
