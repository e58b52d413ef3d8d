package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/rdcfs/rdcfs/blockstore"
)

// Setting is one of a volume's settings. SetSetting takes its Value back.
type Setting struct{ Key, Value string }

// ErrBadSetting matches the errors for a key that is unknown, or a value that its key does not take.
var ErrBadSetting = errors.New("bad setting")

// settingRule ties a key, and its values as people type them, to the store's settings.
type settingRule struct {
	key     string
	initial string // the value that unsetting gives
	show    func(blockstore.Settings) string
	parse   func(s *blockstore.Settings, value string) error
}

var settingRules = []settingRule{
	{
		key: "parity", initial: "on",
		show: func(s blockstore.Settings) string { return formatSwitch(!s.NoParity) },
		parse: func(s *blockstore.Settings, value string) error {
			on, err := parseSwitch(value)
			s.NoParity = !on
			return err
		},
	},
	{
		key: "max-size", initial: "none",
		show: func(s blockstore.Settings) string { return formatLimit(s.MaxSize, "none") },
		parse: func(s *blockstore.Settings, value string) (err error) {
			s.MaxSize, err = parseLimit(value, "none", 1<<20)
			return err
		},
	},
	{
		key: "remote", initial: "none",
		show: func(s blockstore.Settings) string { return cmp.Or(s.Remote, "none") },
		parse: func(s *blockstore.Settings, value string) (err error) {
			if s.Remote = ""; !meansNoRemote(value) {
				s.Remote, err = parseRemote(value)
			}
			return err
		},
	},
	{
		key: "push-every", initial: formatDuration(blockstore.DefaultPushEvery),
		show: func(s blockstore.Settings) string {
			if s.PushEvery < 0 {
				return "off"
			}
			return formatDuration(cmp.Or(s.PushEvery, blockstore.DefaultPushEvery))
		},
		parse: func(s *blockstore.Settings, value string) (err error) {
			if s.PushEvery = -1; plainText(value) != "off" {
				if s.PushEvery, err = ParseDuration(value); err == nil && s.PushEvery < 100*time.Millisecond {
					err = fmt.Errorf("%q is under 100ms: write off for never", value)
				}
			}
			return err
		},
	},
	{
		key: "keep-local", initial: "all",
		show: func(s blockstore.Settings) string {
			if s.KeepLocal == 1 {
				return "0"
			}
			return formatLimit(s.KeepLocal, "all")
		},
		parse: func(s *blockstore.Settings, value string) (err error) {
			if size, err := ParseSize(value); err == nil && size == 0 {
				s.KeepLocal = 1 // less than any segment, where 0 would be no limit
				return nil
			}
			s.KeepLocal, err = parseLimit(value, "all", 1<<10)
			return err
		},
	},
	{
		key: "upload-limit", initial: "none",
		show: func(s blockstore.Settings) string { return formatLimit(s.UploadLimit, "none") },
		parse: func(s *blockstore.Settings, value string) (err error) {
			s.UploadLimit, err = parseLimit(strings.TrimSuffix(plainText(value), "/s"), "none", 1000)
			return err
		},
	},
	{
		key: "remote-grace", initial: formatDuration(blockstore.DefaultRemoteGrace),
		show: func(s blockstore.Settings) string {
			return formatDuration(cmp.Or(s.RemoteGrace, blockstore.DefaultRemoteGrace))
		},
		parse: func(s *blockstore.Settings, value string) error {
			grace, err := ParseDuration(value)
			s.RemoteGrace = max(grace, 1) // 0 would be the default
			return err
		},
	},
}

type badSetting struct{ error }

func (badSetting) Is(target error) bool { return target == ErrBadSetting }

func ruleFor(key string) (settingRule, error) {
	var keys []string
	for _, rule := range settingRules {
		if rule.key == key {
			return rule, nil
		}
		keys = append(keys, rule.key)
	}
	return settingRule{}, badSetting{fmt.Errorf("there is no setting %q; there are %s", key, strings.Join(keys, ", "))}
}

func (s Setting) applyTo(settings *blockstore.Settings) error {
	rule, err := ruleFor(s.Key)
	if err != nil {
		return err
	} else if err := rule.parse(settings, strings.TrimSpace(s.Value)); err != nil {
		return badSetting{fmt.Errorf("%s: %w", s.Key, err)}
	}
	return nil
}

var (
	settingsOperation = define("config", func(j *job, _ nothing) (blockstore.Settings, error) {
		return j.store.Settings(), nil
	})
	configureOperation = define("config set", func(j *job, in settingInput) (nothing, error) {
		if j.store.UseAccess(in.Access); in.Key == "remote" {
			if err := j.checkOutside(in.Value); err != nil {
				return false, err
			}
		}
		return false, j.store.Configure(in.applyTo)
	})
)

type settingInput struct {
	Setting
	Access blockstore.Access // for a daemon that was started without
}

// Settings returns the settings of a volume with the given keys, or else all of them.
func Settings(ctx context.Context, volume string, keys ...string) ([]Setting, error) {
	rules := settingRules
	if len(keys) > 0 {
		rules = make([]settingRule, len(keys))
	}
	for i, key := range keys {
		var err error
		if rules[i], err = ruleFor(key); err != nil {
			return nil, err
		}
	}
	stored, err := settingsOperation.call(ctx, volume, request{}, false)
	if err != nil {
		return nil, err
	}
	settings := make([]Setting, len(rules))
	for i, rule := range rules {
		settings[i] = Setting{rule.key, rule.show(stored)}
	}
	return settings, nil
}

// SetSetting changes a setting, durably and at once. After a change of keep-local,
// [Fetch] brings the disk in line.
func SetSetting(ctx context.Context, volume, key, value string) error {
	s := Setting{key, value}
	// A mistake is caught before a password is asked for, or a store upgraded.
	var parsed blockstore.Settings
	if err := s.applyTo(&parsed); err != nil {
		return err
	}
	store, err := findStore(volume, toChange)
	in := settingInput{Setting: s}
	if key == "remote" {
		// A directory is where the caller means it, and not where the daemon would.
		in.Value, in.Access = cmp.Or(parsed.Remote, "none"), accessFor(store)
	}
	if err == nil {
		_, err = configureOperation.callStore(ctx, store, writing, in)
	}
	return err
}

// UnsetSetting returns a setting to its default.
func UnsetSetting(ctx context.Context, volume, key string) error {
	rule, err := ruleFor(key)
	if err != nil {
		return err
	}
	return SetSetting(ctx, volume, key, rule.initial)
}
