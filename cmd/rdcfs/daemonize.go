package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"os/exec"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
)

// Go cannot fork, so the daemon is this program run again, with the same
// arguments. Until its mount answers, its standard error is a pipe to the parent.
const (
	daemonVariable = "RDCFS_DAEMON"
	passwordGiven  = "password" // as the value of daemonVariable
	readyByte      = 0
)

func isDaemon() bool { return os.Getenv(daemonVariable) != "" }

// startDaemon returns when the daemon's mount answers, or it has failed.
func startDaemon(cmd *cobra.Command, store string, source passwordSource) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	role, getPassword := "1", func(store string) (string, error) { return source.get(cmd.Context(), store) }
	if source.given() { // now, while its command can still inherit a script's pipes
		password, err := getPassword(store)
		if err != nil {
			return err
		}
		role, getPassword = passwordGiven, func(string) (string, error) { return password, nil }
	}
	socket, daemonsSocket, err := newPasswordSockets()
	if err != nil {
		return err
	}
	defer socket.Close() //nolint:errcheck // the daemon says what became of the answer
	args, environment := source.hiddenFrom(os.Args, os.Environ())
	// The daemon must not keep a script's pipes and locks. Kernels before 5.11 cannot do this.
	_ = unix.CloseRange(uint(syscall.Stderr)+1, math.MaxUint32, unix.CLOSE_RANGE_CLOEXEC)
	child := &exec.Cmd{
		Path: program, Args: args, Env: append(environment, daemonVariable+"="+role), ExtraFiles: []*os.File{daemonsSocket},
	}
	messages, err := child.StderrPipe()
	if err == nil {
		err = child.Start()
	}
	if err = errors.Join(err, daemonsSocket.Close()); err != nil {
		return err
	}
	defer context.AfterFunc(cmd.Context(), func() { _ = child.Process.Signal(syscall.SIGTERM) })()
	if err := answerDaemon(socket, getPassword); err != nil {
		return err // the daemon has nothing open, and ends when the socket closes
	}
	text, err := bufio.NewReader(messages).ReadString(readyByte)
	if err == nil {
		cmd.PrintErr(text[:len(text)-1])
		return cmd.Context().Err()
	} else if !errors.Is(err, io.EOF) {
		return err
	}
	cmd.PrintErr(text)
	if err := child.Wait(); child.ProcessState.ExitCode() <= 0 {
		return fmt.Errorf("the daemon ended before it had mounted: %w", cmp.Or(err, io.EOF))
	}
	return relayedStatus(child.ProcessState.ExitCode())
}

// detach lets the parent return, and lets go of all that came from it. Every step is tried.
//
// The daemon leaves its parent's process group only now. An automounter holds up
// all other groups at the mountpoint until the mount that it has asked for is there.
func detach(crashLog *os.File) error {
	_, err := syscall.Setsid()
	errs := []error{err, os.Chdir("/")}
	if crashLog != nil {
		errs = append(errs, debug.SetCrashOutput(crashLog, debug.CrashOptions{}))
	}
	_, err = os.Stderr.Write([]byte{readyByte})
	// The daemon's standard output is /dev/null.
	return errors.Join(append(errs, err, unix.Dup3(syscall.Stdout, syscall.Stderr, 0))...)
}
