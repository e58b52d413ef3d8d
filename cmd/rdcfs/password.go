package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/text/unicode/norm"

	"github.com/rdcfs/rdcfs/cmd/rdcfs/internal/password"
	"github.com/rdcfs/rdcfs/fs/admin"
)

const (
	passwordFileFlag, passwordFileVariable       = "password-file", "RDCFS_PASSWORD_FILE"
	passwordCommandFlag, passwordCommandVariable = "password-command", "RDCFS_PASSWORD_COMMAND"
)

// withVolumeContext gives every command the password's flags, and a context in which volumes open.
func withVolumeContext(root *cobra.Command) *cobra.Command {
	root.PersistentFlags().String(passwordFileFlag, "", "read an encrypted store's password from `FILE` (or $"+passwordFileVariable+")")
	root.PersistentFlags().String(passwordCommandFlag, "", "get the password from what `COMMAND` prints (or $"+passwordCommandVariable+")")
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		source, err := passwordSourceOf(cmd)
		cmd.SetContext(source.offer(admin.WithUpgradeNotice(cmd.Context(), noticeTo(cmd))))
		return err
	}
	return root
}

func noticeTo(cmd *cobra.Command) func(admin.Notice) {
	return newMeter(cmd, "").notice
}

// passwordSource is where a password comes from. If none is given, someone is asked.
type passwordSource struct {
	file, command string
	// blankVariable is set but empty. To pass over that would let a script's slip make a plain store.
	blankVariable string
	// atBoot lets systemd ask, where there is no terminal.
	atBoot bool
}

func passwordSourceOf(cmd *cobra.Command) (s passwordSource, err error) {
	for flag, value := range map[string]*string{passwordFileFlag: &s.file, passwordCommandFlag: &s.command} {
		if f := cmd.Flag(flag); f != nil && f.Changed {
			if *value = f.Value.String(); *value == "" {
				return s, usagef("--%s needs a value", flag)
			}
		}
	}
	if s.file != "" && s.command != "" {
		return s, usagef("give --%s or --%s, not both", passwordFileFlag, passwordCommandFlag)
	} else if s.given() {
		return s, nil
	}
	s.file, s.command = os.Getenv(passwordFileVariable), os.Getenv(passwordCommandVariable)
	for _, name := range []string{passwordFileVariable, passwordCommandVariable} {
		if _, set := os.LookupEnv(name); set && !s.given() {
			s.blankVariable = name
		}
	}
	return s, nil
}

func (s passwordSource) given() bool { return s.file != "" || s.command != "" || s.blankVariable != "" }

// offer returns a context in which package admin gets the password from s.
func (s passwordSource) offer(ctx context.Context) context.Context {
	return offerPassword(ctx, s.given(), func(store string) (string, error) { return s.get(ctx, store) })
}

func offerPassword(ctx context.Context, given bool, get func(store string) (string, error)) context.Context {
	if given {
		return admin.WithPassword(ctx, get)
	}
	return admin.WithPasswordPrompt(ctx, get)
}

func (s passwordSource) get(ctx context.Context, store string) (string, error) {
	switch {
	case s.file != "":
		return readInterruptibly(ctx, func() (string, error) { return password.FromFile(s.file) })
	case s.command != "":
		return readInterruptibly(ctx, func() (string, error) { return password.FromCommand(ctx, s.command) })
	case s.blankVariable != "":
		return "", fmt.Errorf("%s is set but empty: give it a value, or unset it", s.blankVariable)
	}
	typed, err := password.FromTerminal(ctx, "Password for "+quote(store)+": ")
	switch {
	case !errors.Is(err, password.ErrNoTerminal):
		return typed, err
	case s.atBoot && password.SystemdCanAsk():
		return password.FromSystemd(ctx, store)
	case s.atBoot:
		return "", fmt.Errorf("%s is encrypted, and %w: give the option password_file= or password_command=", store, err)
	}
	return "", fmt.Errorf("%s is encrypted, and %w: give its password with --%s or --%s", store, err, passwordFileFlag, passwordCommandFlag)
}

func readInterruptibly(ctx context.Context, read func() (string, error)) (string, error) {
	var text string
	err := interruptibly(ctx, func() (err error) {
		text, err = read()
		return err
	})
	if err != nil {
		return "", err
	}
	return text, nil
}

// askNewPassword asks twice, since a slip would lock the volume. flag is the way to do without a terminal.
func askNewPassword(ctx context.Context, flag string) (string, error) {
	first, err := password.FromTerminal(ctx, "New password: ")
	if errors.Is(err, password.ErrNoTerminal) {
		return "", fmt.Errorf("%w: give the new password with --%s", err, flag)
	} else if err != nil {
		return "", err
	}
	second, err := password.FromTerminal(ctx, "The same password again: ")
	if err == nil && norm.NFC.String(first) != norm.NFC.String(second) {
		err = errors.New("the two passwords differ, and nothing was changed")
	}
	return first, err
}

// encrypting returns a context in which a new store is encrypted, with a password that is given or else chosen now.
func encrypting(cmd *cobra.Command, source passwordSource) context.Context {
	ctx := cmd.Context()
	return admin.WithPassword(ctx, func(store string) (string, error) {
		cmd.PrintErrln("rdcfs: keep the password safe: nobody can recover it, and a lost password is a lost volume")
		if source.given() {
			return source.get(ctx, store)
		}
		return askNewPassword(ctx, passwordFileFlag)
	})
}
