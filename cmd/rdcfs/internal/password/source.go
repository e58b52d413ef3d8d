package password

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"syscall"
)

// FromFile reads a file, which may be a pipe.
func FromFile(path string) (string, error) {
	var password string
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NOCTTY, 0)
	if err == nil {
		defer file.Close() //nolint:errcheck // it is only read
		password, err = read(file)
	}
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		return "", fmt.Errorf("the password file %s: %w", path, failure.Err)
	} else if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return password, nil
}

// FromCommand reads what a line of shell prints. That gets no standard input, which may be an archive.
func FromCommand(ctx context.Context, line string) (string, error) {
	return fromProgram("the password command", exec.CommandContext(ctx, "/bin/sh", "-c", line))
}

const systemdAsker = "systemd-ask-password"

// SystemdCanAsk reports whether FromSystemd has its program.
func SystemdCanAsk() bool {
	_, err := exec.LookPath(systemdAsker)
	return err == nil
}

// FromSystemd asks whoever is at the console while the machine boots.
func FromSystemd(ctx context.Context, store string) (string, error) {
	return fromProgram(systemdAsker, exec.CommandContext(ctx, systemdAsker, "--icon=drive-harddisk", "--id=rdcfs:"+store, "Password for "+store+":"))
}

func fromProgram(name string, program *exec.Cmd) (string, error) {
	program.Stderr = os.Stderr
	output, err := program.StdoutPipe()
	if err == nil {
		err = program.Start()
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w", name, err)
	}
	password, readErr := read(output)
	_ = output.Close() // ends a program that prints without end
	if err := cmp.Or(program.Wait(), readErr); err != nil {
		return "", fmt.Errorf("%s failed: %w", name, err)
	}
	return password, nil
}
