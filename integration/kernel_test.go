package integration

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"time"
)

var (
	kernel      = flag.String("kernel", "", "`version` of Debian's kernel to boot, such as 6.1, or the path of a kernel's .deb")
	kernelTests = flag.String("kernel-run", "^TestKernel", "`pattern` of the tests to run on that kernel")
	wholeTree   = flag.Bool("whole-tree", false, "give that kernel all of Go's source tree")
	treeTar     = flag.String("tree-tar", "", "`path` of a tar of source files, for a machine without Go")
)

// packSource makes a tar of Go's source tree, or of a part.
func packSource(t *testing.T, path string) {
	part := "go/ast go/types io os time"
	if *wholeTree {
		part = "."
	}
	execute("", nil, "tar", append([]string{"-cf", path, "--mode=u+w", "-C", goSource(t)}, strings.Fields(part)...)...).expect(t, 0)
}

func TestKernelGivesBackATreeAndASnapshotOfOpenFiles(t *testing.T) {
	t.Parallel()
	v, archive := mounted(t), *treeTar
	if archive == "" {
		archive = v.dir + "/src.tar"
		packSource(t, archive)
	}
	v.sh(fmt.Sprintf("mkdir src mnt/src; tar -xf %q -C src", archive))
	must(t, exec.CommandContext(t.Context(), "tar", "-xf", archive, "-C", v.path("src")).Run())
	exitOpen, exitMapped := v.startWriter("open", "open"), v.startWriter("mapped", "mapped")
	v.rdcfs("snapshot", "create", "mnt", "s").expect(t, 0)
	exitOpen()
	exitMapped()
	v.remount()
	want := list(t, v.dir+"/src", withoutTimes)
	t.Logf("the tree has %d files", len(want))
	for _, top := range []string{"", ".snapshots/s/"} {
		want.expectAt(t, v.path(top+"src"), withoutTimes)
		v.expectFile(top+"open", scattered())
		v.expectFile(top+"mapped", scattered())
	}
}

// fetchPackage returns the path of a Debian package, which it downloads only once.
func fetchPackage(t *testing.T, name string) string {
	cache := filepath.Join(value(os.UserCacheDir()), "rdcfs-test")
	must(t, os.MkdirAll(cache, 0o755))
	if found := value(filepath.Glob(cache + "/" + name + "_*.deb")); len(found) > 0 {
		return found[0]
	}
	// Only a whole download may enter the cache.
	const script = `cd "$(mktemp -dp .)"; trap 'rm -r "$PWD"' EXIT; apt-get download "$0"; mv *.deb ..`
	if result := execute(cache, nil, "sh", "-ec", script, name); result.status != 0 {
		lacking(t, fmt.Sprintf("the package %s: %v", name, result))
	}
	return value(filepath.Glob(cache + "/" + name + "_*.deb"))[0]
}

func kernelPackage(t *testing.T) string {
	if strings.HasSuffix(*kernel, ".deb") {
		return value(filepath.Abs(*kernel))
	}
	const script = `apt-cache pkgnames "linux-image-$0." | grep 'cloud-amd64$' | sort -V | tail -1`
	name := strings.TrimSpace(execute("", nil, "sh", "-c", script, *kernel).stdout)
	if name == "" {
		lacking(t, "Debian's package of Linux "+*kernel)
	}
	return fetchPackage(t, name)
}

// guestImage is a script that packs the guest's only filesystem. Its operands
// are the packages of the kernel and of BusyBox.
const guestImage = `
dpkg-deb -x "$1" kernel
mv kernel/boot/vmlinuz* vmlinuz; find kernel -name 'fuse.ko*' -exec mv {} root/ ';'
dpkg-deb --fsys-tarfile "$2" | tar -xO --wildcards '*bin/busybox' > root/bin/busybox
chmod +x root/bin/busybox root/init
for tool in bash fusermount3 tar; do
	cp "$(command -v $tool)" root/bin/
	cp --parents $(ldd root/bin/$tool | grep -o '/[^ ]*') root/
done
chmod u+s root/bin/fusermount3
cd root; find . | cpio --quiet -o -H newc -R 0:0 > ../image
`

// guestInit runs the tests as root, and those of unmounting as another user too.
const guestInit = `#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/bin CI=true
mkdir -p /proc /sys /dev /tmp /etc
mount -t proc none /proc; mount -t sysfs none /sys; mount -t devtmpfs none /dev; mount -t tmpfs -o size=80%% none /tmp
ln -s /proc/self/mounts /etc/mtab; echo nobody:x:65534:65534::/:/bin/sh > /etc/passwd
[ -f /fuse.ko.xz ] && unxz /fuse.ko.xz
[ -f /fuse.ko ] && insmod /fuse.ko
chmod 666 /dev/fuse
echo "Linux $(uname -r)"
tests='/bin/tests -program /bin/rdcfs -tree-tar /src.tar -daemon-limit 1h -test.v -test.parallel 1 -test.timeout 0'
$tests -test.run %q; first=$?
su nobody -c "$tests -test.run BeforeUnmounting"
echo "the statuses are $first and $?"
poweroff -f
`

// TestOlderKernel boots another kernel in an emulator, and runs the tests named TestKernel there.
func TestOlderKernel(t *testing.T) {
	if *kernel == "" {
		t.Skip("the emulator needs the cores to itself: run this test alone, with -kernel 6.1")
	}
	needTools(t, "qemu-system-x86_64", "apt-get", "dpkg-deb", "cpio", "fusermount3")
	if runtime.GOARCH != "amd64" {
		t.Skip("the guest runs this machine's programs, and is amd64")
	}
	dir := t.TempDir()
	must(t, os.MkdirAll(dir+"/root/bin", 0o755))
	must(t, os.WriteFile(dir+"/root/init", fmt.Appendf(nil, guestInit, *kernelTests), 0o755))
	packSource(t, dir+"/root/src.tar")
	execute("", nil, "env", "CGO_ENABLED=0", "go", "build", "-o", dir+"/root/bin/rdcfs", "../cmd/rdcfs").expect(t, 0)
	execute("", nil, "env", "CGO_ENABLED=0", "go", "test", "-c", "-o", dir+"/root/bin/tests").expect(t, 0)
	execute(dir, nil, "bash", "-euo", "pipefail", "-c", guestImage, "bash", kernelPackage(t), fetchPackage(t, "busybox-static")).expect(t, 0)

	// The limit only turns a hang into a failure, with the guest's output.
	ctx := t.Context()
	if deadline, ok := t.Deadline(); ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, deadline.Add(-10*time.Second))
		defer cancel()
	}
	output, err := exec.CommandContext(ctx, "qemu-system-x86_64", "-nic", "none", "-smp", "2", "-m", "3G", "-nographic", "-no-reboot",
		"-kernel", dir+"/vmlinuz", "-initrd", dir+"/image", "-append", "console=ttyS0 quiet panic=-1 mitigations=off").CombinedOutput()
	output = bytes.ReplaceAll(output, []byte("\r"), nil)
	output = regexp.MustCompile(`(?m)^=== .*\n|\x1b`).ReplaceAll(output, nil)
	t.Logf("the guest said:\n%s", output)
	must(t, err)
	if !bytes.Contains(output, []byte("the statuses are 0 and 0")) || bytes.Contains(output, []byte("no tests to run")) {
		t.Error("the tests did not pass")
	}
}
