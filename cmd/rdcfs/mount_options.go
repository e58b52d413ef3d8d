package main

import (
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/admin"
)

const mountOptionsHelp = `Mount options:

    codec=NAME, log=FILE, metrics=ADDRESS   as the flags of 'rdcfs mount'
    cache=DIR, cache_size=SIZE              likewise
    snapshot=NAME                           likewise
    password_file=FILE, password_command=COMMAND
                                            where an encrypted store's password comes from
    allow_other                             let other users in, by the files' permissions
    ro, rw, sync, dirsync, noexec, nosuid, nodev, nosymfollow
                                            as in mount(8), with their opposites
    noatime, relatime, strictatime          when reading sets access times; the default is never
    remount                                 change ro, sync, noexec or those times while mounted

The options that are meant for mount(8) and systemd, such as nofail, noauto and
x-*, are accepted and have no further effect.`

// mountConfig is what the flags and options of a mount add up to.
type mountConfig struct {
	admin.MountOptions
	log        string
	foreground bool
	remount    bool
	password   passwordSource
}

type flagOption struct{ set, clear uintptr }

const atimeFlags = unix.MS_NOATIME | unix.MS_RELATIME | unix.MS_STRICTATIME

var flagOptions = map[string]flagOption{
	"ro": {set: unix.MS_RDONLY}, "rw": {clear: unix.MS_RDONLY},
	"nosuid": {set: unix.MS_NOSUID}, "suid": {clear: unix.MS_NOSUID},
	"nodev": {set: unix.MS_NODEV}, "dev": {clear: unix.MS_NODEV},
	"noexec": {set: unix.MS_NOEXEC}, "exec": {clear: unix.MS_NOEXEC},
	"sync": {set: unix.MS_SYNCHRONOUS}, "async": {clear: unix.MS_SYNCHRONOUS},
	"noatime": {unix.MS_NOATIME, atimeFlags}, "atime": {unix.MS_RELATIME, atimeFlags},
	"relatime": {unix.MS_RELATIME, atimeFlags}, "norelatime": {clear: unix.MS_RELATIME},
	"strictatime": {unix.MS_STRICTATIME, atimeFlags}, "nostrictatime": {clear: unix.MS_STRICTATIME},
	"nodiratime": {set: unix.MS_NODIRATIME}, "diratime": {clear: unix.MS_NODIRATIME},
	"nosymfollow": {set: unix.MS_NOSYMFOLLOW}, "symfollow": {clear: unix.MS_NOSYMFOLLOW},
	"dirsync": {set: unix.MS_DIRSYNC},

	// These are for mount(8) and systemd, or ask for what is always so.
	"": {}, "defaults": {}, "auto": {}, "noauto": {}, "nofail": {}, "_netdev": {}, "comment": {},
	"user": {}, "nouser": {}, "users": {}, "owner": {}, "noowner": {}, "group": {}, "nogroup": {},
	"helper": {}, "uhelper": {}, "silent": {}, "loud": {}, "iversion": {}, "noiversion": {}, "nomand": {},
	"lazytime": {}, "nolazytime": {}, "default_permissions": {}, "acl": {}, "user_xattr": {},
	// For a remount, mount(8) repeats these from the mount table.
	"user_id": {}, "group_id": {}, "max_read": {}, "seclabel": {},
}

var valueOptions = []string{"codec", "log", "metrics", "cache", "cache_size", "snapshot", "password_file", "password_command"}

// parse applies lists of options in order. If sloppy, it passes over unknown ones.
func (c *mountConfig) parse(lists []string, sloppy bool) error {
	for _, list := range lists {
		for _, option := range splitOptions(list) {
			name, value, hasValue := strings.Cut(strings.TrimSpace(option), "=")
			flag, isFlag := flagOptions[name]
			switch {
			case hasValue && (flag != flagOption{} || name == "allow_other"):
				return usagef("the mount option %q takes no value", name)
			case isFlag:
				c.Flags = c.Flags&^flag.clear | flag.set
			case name == "allow_other":
				c.AllowOther = true
			case slices.Contains(valueOptions, name):
				if err := c.set(name, value); err != nil {
					return err
				}
			case name == "remount":
				c.remount = true
			case !sloppy && !strings.HasPrefix(strings.ToLower(name), "x-"):
				return usagef("unknown mount option %q", name)
			}
		}
	}
	return nil
}

// splitOptions splits at the commas outside double quotes, and drops the quotes, as mount(8) does.
func splitOptions(list string) []string {
	options := []string{""}
	for i, part := range strings.Split(list, `"`) {
		pieces := []string{part}
		if i%2 == 0 {
			pieces = strings.Split(part, ",")
		}
		options[len(options)-1] += pieces[0]
		options = append(options, pieces[1:]...)
	}
	return options
}

func (c *mountConfig) set(name, value string) (err error) {
	switch {
	case name == "codec":
		c.Codec, err = parseCodec(value)
	case value == "":
		err = usagef("%s needs a value", name)
	case name == "cache":
		c.Cache = value
	case name == "cache_size":
		if c.CacheSize, err = admin.ParseSize(value); err != nil {
			return usageError{err}
		}
		c.CacheSize = max(c.CacheSize, 1) // 0 would be the default
	case name == "snapshot":
		c.Snapshot = value
	case name == "log":
		c.log = value
	case name == "password_file":
		c.password.file = value
	case name == "password_command":
		c.password.command = value
	default:
		c.Metrics = value
	}
	return err
}

func parseCodec(name string) (codec.Codec, error) {
	c, err := codec.Parse(strings.TrimSpace(name))
	if err != nil {
		return 0, usageError{err}
	}
	return c, nil
}
