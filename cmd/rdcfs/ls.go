package main

import (
	"bufio"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

func newLsCommand() *cobra.Command {
	var opts admin.ListOptions
	var asJSON jsonFlag
	var long bool
	cmd := &cobra.Command{
		Use:   "ls VOLUME [PATH]",
		Short: "List a volume's files without mounting it",
		Long: `List the directory PATH inside the volume, a name to a line. With -l, a line has
the mode, the count of links, the owner and group as numbers, the size and the mtime.`,
		Example: `  rdcfs ls store
  rdcfs ls -lR --snapshot monday store home/ann`,
		Args:              operands(1, 2),
		ValidArgsFunction: completeDirs,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 2 {
				opts.Path = args[1]
			}
			out := bufio.NewWriter(cmd.OutOrStdout())
			l := lister{out: out, array: jsonArray[jsonEntry]{out: out}}
			visit := l.name
			if asJSON {
				visit = l.json
			} else if long {
				visit = l.long
			}
			err := admin.List(cmd.Context(), args[0], opts, visit)
			if err := cmd.Context().Err(); err != nil {
				return err // and visit may still be running
			}
			if bool(asJSON) && err == nil {
				err = l.array.end()
			}
			return errors.Join(err, l.out.Flush())
		},
	}
	cmd.Flags().BoolVarP(&long, "long", "l", false, "show each file's attributes")
	cmd.Flags().BoolVarP(&opts.Recursive, "recursive", "R", false, "also everything inside the directories")
	cmd.Flags().Var((*snapshotFlag)(&opts.Snapshot), "snapshot", "list this snapshot instead of the live tree")
	asJSON.register(cmd)
	return cmd
}

// lister prints entries as they come, since there may be millions.
type lister struct {
	out   *bufio.Writer
	array jsonArray[jsonEntry]
}

func (l *lister) name(e admin.Entry) error {
	_, err := fmt.Fprintln(l.out, quote(e.Name))
	return err
}

func (l *lister) long(e admin.Entry) error {
	name := quote(e.Name)
	if e.Target != "" {
		name += " -> " + quote(e.Target)
	}
	_, err := fmt.Fprintf(l.out, "%s %3d %5d %5d %12d %s %s\n", modeText(e), e.Links, e.UID, e.GID, e.Size, localTime(e.Mtime), name)
	return err
}

// jsonEntry has its own mtime: a Time refuses to be JSON past the year 9999, and a file may be.
type jsonEntry struct {
	admin.Entry
	Mtime string `json:"mtime"`
}

func (l *lister) json(e admin.Entry) error {
	return l.array.add(jsonEntry{e, e.Mtime.Local().Format(time.RFC3339Nano)})
}

var typeLetters = map[string]byte{
	"file": '-', "directory": 'd', "symlink": 'l', "fifo": 'p', "socket": 's', "char-device": 'c', "block-device": 'b',
}

// modeText is as ls(1) has it.
func modeText(e admin.Entry) string {
	text := []byte("rwxrwxrwx")
	for i := range text {
		if e.Mode&(0o400>>i) == 0 {
			text[i] = '-'
		}
	}
	for i, letters := range []string{"sS", "sS", "tT"} {
		if execute := &text[3*i+2]; e.Mode&(0o4000>>i) != 0 && *execute == 'x' {
			*execute = letters[0]
		} else if e.Mode&(0o4000>>i) != 0 {
			*execute = letters[1]
		}
	}
	return string(typeLetters[e.Type]) + string(text)
}
