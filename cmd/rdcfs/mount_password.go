package main

import (
	"context"
	"encoding/gob"
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"
)

// Only the parent has the terminal and a script's pipes. So a daemon that needs
// the password sends it the store's path, over a socket that no other process can open.
const passwordSocketFD = 3

type passwordReply struct{ Password, Error string }

func newPasswordSockets() (parents, daemons *os.File, err error) {
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, err
	}
	return os.NewFile(uintptr(fds[0]), "the daemon"), os.NewFile(uintptr(fds[1]), "the parent"), nil
}

// answerDaemon returns when the daemon has had its answer, or has hung up.
func answerDaemon(socket *os.File, get func(store string) (string, error)) error {
	var store string
	if err := gob.NewDecoder(socket).Decode(&store); errors.Is(err, io.EOF) {
		return nil
	} else if err != nil {
		return err
	}
	password, err := get(store)
	if errors.Is(err, context.Canceled) {
		return err
	} else if err != nil {
		return gob.NewEncoder(socket).Encode(passwordReply{Error: err.Error()})
	}
	return gob.NewEncoder(socket).Encode(passwordReply{Password: password})
}

// parentLink is the daemon's end of the socket.
type parentLink struct{ *os.File }

func linkToParent() parentLink {
	syscall.CloseOnExec(passwordSocketFD)
	return parentLink{os.NewFile(passwordSocketFD, "the parent")}
}

func (p parentLink) askPassword(store string) (string, error) {
	var reply passwordReply
	err := gob.NewEncoder(p).Encode(store)
	if err == nil {
		err = gob.NewDecoder(p).Decode(&reply)
	}
	if err == nil && reply.Error != "" {
		err = errors.New(reply.Error)
	}
	return reply.Password, err
}

// hiddenFrom returns arguments and an environment without the password's command, which may spell it out.
func (s passwordSource) hiddenFrom(args, environment []string) (_, _ []string) {
	environment = slices.DeleteFunc(environment, func(pair string) bool {
		return strings.HasPrefix(pair, passwordFileVariable+"=") || strings.HasPrefix(pair, passwordCommandVariable+"=")
	})
	const flag, option, hidden = "--" + passwordCommandFlag, "password_command=", "hidden"
	args = slices.Clone(args)
	for i := 1; i < len(args) && s.command != ""; i++ {
		if args[i-1] == flag && args[i] == s.command {
			args[i] = hidden
		}
		args[i] = strings.NewReplacer(
			flag+"="+s.command, flag+"="+hidden, option+s.command, option+hidden, option+`"`+s.command+`"`, option+hidden,
		).Replace(args[i])
	}
	return args, environment
}
