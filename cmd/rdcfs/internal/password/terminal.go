package password

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

// ErrNoTerminal says that nobody is there to ask.
var ErrNoTerminal = errors.New("there is no terminal to ask on")

// FromTerminal asks for a password, and does not show it. Standard input may be in other use.
func FromTerminal(ctx context.Context, prompt string) (password string, err error) {
	terminal, err := openTerminal()
	if err != nil {
		return "", ErrNoTerminal
	}
	defer func() { err = errors.Join(err, terminal.Close()) }()
	fd := int(terminal.Fd())
	// A job in the background would be stopped by reading.
	if foreground, err := unix.IoctlGetUint32(fd, unix.TIOCGPGRP); err == nil && int(foreground) != unix.Getpgrp() {
		return "", ErrNoTerminal
	}
	modes, err := unix.IoctlGetTermios(fd, unix.TCGETS)
	if err != nil {
		return "", err
	}
	// The echo goes off before the prompt invites typing, and comes back after Ctrl-C too.
	silent := *modes
	silent.Lflag &^= unix.ECHO
	if err := unix.IoctlSetTermios(fd, unix.TCSETS, &silent); err != nil {
		return "", err
	}
	defer func() {
		_, writeErr := io.WriteString(terminal, "\n")
		err = errors.Join(err, writeErr, unix.IoctlSetTermios(fd, unix.TCSETS, modes))
	}()
	if _, err := io.WriteString(terminal, prompt); err != nil {
		return "", err
	}
	return readLine(ctx, fd)
}

func openTerminal() (*os.File, error) {
	terminal, err := os.OpenFile("/dev/tty", os.O_RDWR, 0)
	if err != nil && term.IsTerminal(unix.Stdin) {
		return os.OpenFile("/dev/stdin", os.O_RDWR|unix.O_NOCTTY, 0)
	}
	return terminal, err
}

// readLine takes Ctrl-D for an empty line.
func readLine(ctx context.Context, fd int) (string, error) {
	const patience = 100 // milliseconds
	var line []byte
	for char := make([]byte, 1); ctx.Err() == nil; {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, patience)
		if n == 0 || errors.Is(err, unix.EINTR) {
			continue
		}
		if n, err = unix.Read(fd, char); err != nil {
			return "", err
		} else if n == 0 || char[0] == '\n' || char[0] == '\r' {
			return read(bytes.NewReader(line))
		}
		line = append(line, char[0])
	}
	return "", ctx.Err()
}
