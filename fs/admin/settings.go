package admin

import (
	"context"
	"errors"
	"fmt"
	"strings"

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
	configureOperation = define("config set", func(j *job, s Setting) (nothing, error) {
		return false, j.store.Configure(s.applyTo)
	})
)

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

// SetSetting changes a setting, durably and at once.
func SetSetting(ctx context.Context, volume, key, value string) error {
	s := Setting{key, value}
	// A mistake is caught before a password is asked for, or a store upgraded.
	if err := s.applyTo(new(blockstore.Settings)); err != nil {
		return err
	}
	_, err := configureOperation.call(ctx, volume, writing, s)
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
