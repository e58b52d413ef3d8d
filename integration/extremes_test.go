package integration

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/fs/admin"
)

func TestADeepTreeTakesMemoryByItsDepth(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	name, dir := strings.Repeat("n", 255), value(unix.Open(v.mnt, unix.O_PATH|unix.O_CLOEXEC, 0))
	for range 3000 {
		must(t, unix.Mkdirat(dir, name, 0o755))
		next := value(unix.Openat(dir, name, unix.O_PATH|unix.O_CLOEXEC, 0))
		must(t, unix.Close(dir))
		dir = next
	}
	must(t, unix.Close(dir))
	v.sh("rdcfs stat mnt; rdcfs codec set -r zstd mnt")
	_, peak, _ := strings.Cut(string(value(os.ReadFile(fmt.Sprintf("/proc/%d/status", v.daemon.Process.Pid)))), "VmHWM:")
	var peakKiB int
	// A path for each level would be 1.1 GiB.
	if value(fmt.Sscan(peak, &peakKiB)); peakKiB > 500*kiB {
		t.Errorf("the daemon has taken %d MiB", peakKiB/kiB)
	}
}

func TestErrorsMatchTheSameMountedOrNot(t *testing.T) {
	t.Parallel()
	v := mounted(t)
	v.sh("touch mnt/f; rdcfs snapshot create mnt mon")
	check := func(state string) {
		_, taken := admin.CreateSnapshot(t.Context(), v.store, "mon")
		for want, err := range map[error]error{
			fs.ErrNotExist:  admin.Cat(t.Context(), v.store, "", "missing", io.Discard),
			syscall.ENOTDIR: admin.Cat(t.Context(), v.store, "", "f/f", io.Discard),
			syscall.ENOENT:  admin.DeleteSnapshot(t.Context(), v.store, "tue"),
			fs.ErrExist:     taken,
		} {
			if !errors.Is(err, want) || errors.Is(err, fs.ErrPermission) {
				t.Errorf("%s: %v is not just %v", state, err, want)
			}
		}
	}
	check("mounted")
	v.unmount()
	check("unmounted")
}

func TestADryRunKnowsProtectedFiles(t *testing.T) {
	t.Parallel()
	needRoot(t)
	needTools(t, "chattr")
	v := mounted(t)
	v.sh(`mkdir -p src/{sealed,growing}; for f in changed gone moded sealed/old growing/{old,changed}; do echo 1 > src/$f; done
		rdcfs import mnt src .; chattr +i mnt/{changed,moded,sealed}; chattr +a mnt/{gone,growing}
		rm src/{gone,sealed/old,growing/old}; chmod 600 src/moded; for f in changed growing/{changed,new} sealed/new; do echo 22 > src/$f; done`)
	outcomeOf := func(flag string) string {
		return v.sh("{ rdcfs import --delete " + flag + " mnt src . 2>&1 || echo status $?; } | grep -v '^dry run' | sed 's/(.* B)//' | sort")
	}
	if dry, actual := outcomeOf("--dry-run"), outcomeOf("--verbose"); dry != actual || !strings.Contains(dry, "status 1") {
		t.Errorf("the dry run says\n%s\nand the import\n%s", dry, actual)
	}
}
