package integration

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
	"lukechampine.com/blake3"
)

var encrypted = flag.Bool("encrypted", false, "encrypt every store; this is for the crash, damage and model tests")

func choosePassword(dir string) error {
	err := errors.Join(os.Unsetenv("RDCFS_PASSWORD_FILE"), os.Unsetenv("RDCFS_PASSWORD_COMMAND"))
	if !*encrypted {
		return err
	}
	path := filepath.Join(dir, "password")
	return errors.Join(err, os.WriteFile(path, []byte(password), 0o644), os.Setenv("RDCFS_PASSWORD_FILE", path))
}

const password = "correct-horse"

// newEncrypted returns a volume whose store is made, with its password in the file "password".
func newEncrypted(t *testing.T) *volume {
	v := newVolume(t)
	v.password = []string{"--password-file", v.dir + "/password"}
	v.sh("echo " + password + " > password")
	v.unlocked("init", "store").expect(t, 0, "encrypted store", "a lost password is a lost volume")
	return v
}

const mark = "TELLTALE"

func noiseWithMarks(seed uint64) []byte {
	data := noise(seed, 20*blockSize)
	for block := range slices.Chunk(data, blockSize) {
		copy(block[100:], mark)
	}
	return data
}

// fillWithMarks returns what no file of an encrypted store may hold.
func (v *volume) fillWithMarks(round uint64) (secrets [][]byte) {
	dir := fmt.Sprint(mark, "-dir", round)
	data := noiseWithMarks(round)
	for block := range slices.Chunk(data, blockSize) {
		hash := blake3.Sum256(block)
		secrets = append(secrets, hash[:], []byte(hex.EncodeToString(hash[:])), block[200:])
	}
	must(v.t, os.Mkdir(v.path(dir), 0o755))
	v.writeInOrder(dir+"/"+mark+"-large", data)
	for i := range 200 {
		name := fmt.Sprint(dir, "/", mark, i)
		v.write(name, []byte(name))
		must(v.t, unix.Setxattr(v.path(name), "user."+mark, []byte(mark), 0))
		must(v.t, os.Symlink(mark+"-target", v.path(name+"-link")))
	}
	v.rdcfs("snapshot", "create", "mnt", fmt.Sprint(mark, round)).expect(v.t, 0)
	return append(secrets, []byte(mark))
}

// found counts the secrets that show in the names or contents of the files under dir.
func found(t *testing.T, dir string, secrets [][]byte) (count int) {
	var all []byte
	must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if all = append(all, path...); err == nil && entry.Type().IsRegular() {
			all = append(all, bytes.TrimRight(readIfThere(t, path), "\x00")...)
		}
		return err
	}))
	// All are looked for in one pass, by their first eight bytes.
	missing, possible := map[[8]byte]bool{}, [1 << 16]bool{}
	for _, secret := range secrets {
		missing[[8]byte(secret)], possible[binary.LittleEndian.Uint16(secret)] = true, true
	}
	for ; len(all) >= 8; all = all[1:] {
		if possible[binary.LittleEndian.Uint16(all)] && missing[[8]byte(all)] {
			delete(missing, [8]byte(all))
			count++
		}
	}
	return count
}

func TestNothingInAnEncryptedStoreShowsWhatItHolds(t *testing.T) {
	t.Parallel()
	plain := mounted(t)
	secrets := plain.fillWithMarks(1)
	if got := found(t, plain.store, secrets); got < 41 {
		t.Fatalf("the search finds only %d secrets in a plain store", got)
	}

	v := newEncrypted(t)
	expectNone := func(dir, when string) {
		t.Helper()
		if count := found(t, dir, secrets); count > 0 {
			t.Fatalf("%d secrets show %s", count, when)
		}
	}
	v.mount()
	v.fillWithMarks(1)
	v.remount()
	// An index must be large, or a command that only reads keeps it in memory.
	for i := range uint64(400) {
		v.write(fmt.Sprint(i), nil)
		must(t, unix.Setxattr(v.path(fmt.Sprint(i)), "user."+mark, append(noise(i, 60*kiB), mark...), 0))
	}
	secrets = append(secrets, v.fillWithMarks(2)...)
	exited := v.exited
	v.kill()
	<-exited
	expectNone(v.store, "after a kill")

	// The export waits for its reader, with the index that it has had to build.
	v.sh("mkdir tmp; rm -r store/index")
	export := exec.Command(program, append([]string{"export", v.store}, v.password...)...)
	export.Env = append(os.Environ(), "TMPDIR="+v.dir+"/tmp")
	archive := value(export.StdoutPipe())
	must(t, export.Start())
	value(archive.Read(make([]byte, 1)))
	_, _ = export.Process.Kill(), export.Wait() // it is meant to leave its files behind
	if len(value(filepath.Glob(v.dir+"/tmp/*/*"))) == 0 {
		t.Fatal("there is no temporary index")
	}
	expectNone(v.dir+"/tmp", "in a temporary index")

	v.rotBlock(2)
	logs := [][]string{{"--log", v.store + "/log"}}
	if _, err := os.Stat("/dev/log"); err != nil {
		logs = append(logs, nil) // without syslog, that file is the default
	}
	for _, flags := range logs {
		v.sh("rm -f store/log")
		v.unlocked(append([]string{"mount", "store", "mnt"}, flags...)...).expect(t, 0)
		_, err := os.ReadFile(v.path(mark + "-dir1/" + mark + "-large"))
		expectErrno(t, "reading damage", err, syscall.EIO)
		expectErrno(t, "an unknown codec", unix.Setxattr(v.mnt, "user.rdcfs.codec", []byte(mark), 0), syscall.EINVAL)
		v.unmount()
		v.try("cat store/log").expect(t, 0, `msg="damaged block" offset=32768`, "refused to set")
		expectNone(v.store, "once damage is logged")
	}
	v.mount()
	v.write("healer", noiseWithMarks(1))
	v.rdcfs("fsck", "--repair", "mnt").expect(t, 0)
}

func TestDaemonShowsItsPasswordNowhere(t *testing.T) {
	t.Parallel()
	needFUSE(t)
	v := newEncrypted(t)
	v.sh(`ln -s "$(command -v rdcfs)" mount.rdcfs`)
	for _, mount := range []string{
		`rdcfs mount --password-command "echo $p" $s mnt`,
		`rdcfs mount -o password_command="\"echo $p # a, b\"" $s mnt`,
		`RDCFS_PASSWORD_COMMAND="echo $p" rdcfs mount $s mnt`,
		`echo $p | rdcfs mount --password-file /dev/stdin $s mnt`,
		`./mount.rdcfs $s mnt -o nofail,password_file=<(echo $p)`,
		`./mount.rdcfs $s mnt -o "password_command=echo >> asked; echo $p"; [ $(wc -l < asked) = 1 ]`,
	} {
		v.sh(`p=$(cat password) s=$PWD/store; ` + mount + "; touch mnt/file")
		daemons := 0
		for _, process := range value(filepath.Glob("/proc/[0-9]*")) {
			if args, _ := os.ReadFile(process + "/cmdline"); bytes.Contains(args, []byte(v.store+"\x00mnt")) {
				daemons++
				if environment, _ := os.ReadFile(process + "/environ"); bytes.Contains(append(args, environment...), []byte(password)) {
					t.Errorf("the password shows after %s", mount)
				}
			}
		}
		if daemons == 0 {
			t.Fatalf("there is no daemon after %s", mount)
		}
		v.unmount()
	}
}

func TestMountedVolumeNeedsNoPasswordExceptForItsKeys(t *testing.T) {
	t.Parallel()
	v, plain := newEncrypted(t), mounted(t)
	v.try("setsid -w rdcfs mount store mnt").expect(t, 1, "is encrypted", "--password-file")
	wrong := v.rdcfs("mount", "--password-command", "echo wrong", "store", "mnt")
	if wrong.expect(t, 1, "wrong password"); strings.Count(wrong.stderr, "\n") != 1 {
		t.Errorf("not one line: %v", wrong)
	}
	v.mount()
	v.sh("echo x > mnt/file; rdcfs snapshot create mnt s; rdcfs export store | tar -t; rdcfs --password-command false config mnt parity off")
	v.try("setsid -w rdcfs key list mnt").expect(t, 1, "is encrypted")
	v.sh("echo other > new; rdcfs key passwd --password-file password --new-password-file new mnt; mv new password; rdcfs fsck mnt")
	v.twice(func() { v.expectFile("file", []byte("x\n")) })

	plain.rdcfs("snapshot", "create", "--password-file", v.dir+"/password", "mnt", "s").expect(t, 1, "not encrypted")
	plain.rdcfs("codec", "get", "--password-file", v.dir+"/password", "mnt").expect(t, 1, "not encrypted")
	plain.sh("[ ! -e mnt/.snapshots/s ]")
}

func TestSystemdAsksAtBoot(t *testing.T) {
	t.Parallel()
	needFUSE(t)
	v := newEncrypted(t)
	v.sh(`ln -s "$(command -v rdcfs)" mount.rdcfs; printf '#!/bin/sh\necho "$@" >> asked; cat password' > systemd-ask-password
		chmod +x systemd-ask-password; export PATH=$PWD:$PATH
		setsid -w mount.rdcfs plain mnt; rdcfs umount mnt; [ ! -e asked ]
		setsid -w mount.rdcfs store mnt -o defaults; touch mnt/file`)
	v.try("cat asked").expect(t, 0, "Password for "+v.store)
}

// typing runs a command on a terminal, and answers each of its prompts. The terminal must echo again afterwards.
func (v *volume) typing(command string, answers ...string) outcome {
	v.t.Helper()
	needTools(v.t, "script")
	line := "trap : INT; " + command + "; status=$?; stty -a | grep -qw -- -echo && exit 99; exit $status"
	script := exec.Command("timeout", "120", "script", "-qec", line, "/dev/null")
	script.Dir, script.Env = v.dir, append(os.Environ(), "SHELL=/bin/bash")
	keys, screen := value(script.StdinPipe()), value(script.StdoutPipe())
	must(v.t, script.Start())
	var shown []byte
	for char := make([]byte, 1); ; {
		if _, err := screen.Read(char); err != nil {
			break
		}
		shown = append(shown, char[0])
		last := string(shown[bytes.LastIndexByte(shown, '\n')+1:])
		if len(answers) > 0 && strings.HasSuffix(last, ": ") && strings.Contains(last, "assword") && !strings.HasPrefix(last, "rdcfs:") {
			value(keys.Write([]byte(answers[0])))
			answers = answers[1:]
		}
	}
	_ = script.Wait() // ProcessState has the result
	return outcome{status: script.ProcessState.ExitCode(), stdout: string(shown)}
}

func TestPasswordsAreTypedUnseen(t *testing.T) {
	t.Parallel()
	needFUSE(t)
	v := newVolume(t)
	v.password = []string{"--password-command", "echo second"}
	v.typing("rdcfs init --encrypt store", "first\n", "frist\n").expect(t, 1, "differ")
	v.typing("rdcfs init --encrypt store", "\n").expect(t, 1, "empty")
	v.sh("[ ! -e store ]")
	shown := v.typing("rdcfs init --encrypt store", "first\n", "first\n").expect(t, 0, "a lost password is a lost volume")
	v.typing("rdcfs mount store mnt", "\x03").expect(t, 130)
	shown += v.typing("rdcfs key passwd store", "first\n", "second\n", "second\n").expect(t, 0, "changed")
	shown += v.typing("tar -c /dev/null | rdcfs import store - /", "second\n").expect(t, 0)
	shown += v.typing("rdcfs mount store mnt", "second\n").expect(t, 0)
	if v.stat("dev/null"); strings.Contains(shown, "first") || strings.Contains(shown, "second") {
		t.Errorf("the terminal showed %q", shown)
	}
}

func TestRootReadsThePasswordOfAUsersStoreAsRoot(t *testing.T) {
	t.Parallel()
	needRoot(t)
	v := newEncrypted(t)
	v.sh(`chown -R 65534:65534 store; echo other > new; chmod 600 password new
		rdcfs key add --password-file password --new-password-file new store
		rdcfs config --password-command 'cat new' store parity off
		[ -z "$(find store ! -uid 65534)" ]`)
}
