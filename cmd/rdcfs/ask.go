package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
)

// askingTerminal returns standard input if someone is there to answer, and otherwise nil.
func askingTerminal(cmd *cobra.Command) *os.File {
	stdin, ok := cmd.InOrStdin().(*os.File)
	if !ok || !isTerminalFile(stdin) {
		return nil
	}
	// A job in the background would be stopped by reading.
	if foreground, err := unix.IoctlGetUint32(int(stdin.Fd()), unix.TIOCGPGRP); err == nil && int(foreground) != unix.Getpgrp() {
		return nil
	}
	return stdin
}

// ask puts a question that is answered with yes or no.
func ask(cmd *cobra.Command, terminal *os.File, question string) (yes bool, err error) {
	var screen io.Writer = terminal
	if stderr, ok := cmd.ErrOrStderr().(*os.File); ok && isTerminalFile(stderr) {
		screen = stderr
	}
	if _, err := fmt.Fprintf(screen, "rdcfs: %s [y/N] ", question); err != nil {
		return false, err
	}
	var answer string
	err = interruptibly(cmd.Context(), func() (err error) {
		answer, err = bufio.NewReader(terminal).ReadString('\n')
		return err
	})
	if err != nil && !errors.Is(err, io.EOF) {
		return false, err
	}
	answer = strings.ToLower(strings.TrimSpace(answer))
	return answer == "y" || answer == "yes", nil
}
