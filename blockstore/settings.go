package blockstore

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket"
	"github.com/rdcfs/rdcfs/blockstore/internal/index"
)

// Settings are kept in the store, under the same checks as its data. The zero
// value is the default.
type Settings struct {
	// NoParity leaves new segments without parity.
	NoParity bool `json:"no_parity,omitempty"`
	// MaxSize, if not 0, makes Available end where blocks, parity, index and
	// journal together would take more.
	MaxSize int64 `json:"max_size,omitempty"`

	// Remote is where Push goes, and where segments that the disk lacks come from.
	Remote string `json:"remote,omitempty"`
	// PushEvery is how soon a store with Options.AutoPush pushes a change. 0 is
	// DefaultPushEvery, and less is never.
	PushEvery time.Duration `json:"push_every,omitempty"`
	// KeepLocal, if not 0, is how many bytes of segments stay on the disk once the remote has them.
	KeepLocal int64 `json:"keep_local,omitempty"`
	// UploadLimit, if not 0, is in bytes a second.
	UploadLimit int64 `json:"upload_limit,omitempty"`
	// RemoteGrace is how long a remote keeps what its newest state does not need. 0 is DefaultRemoteGrace.
	RemoteGrace time.Duration `json:"remote_grace,omitempty"`
}

// The defaults of Settings.
const (
	DefaultPushEvery   = 5 * time.Minute
	DefaultRemoteGrace = 24 * time.Hour
)

func (s Settings) pushEvery() time.Duration { return cmp.Or(s.PushEvery, DefaultPushEvery) }
func (s Settings) grace() time.Duration     { return cmp.Or(s.RemoteGrace, DefaultRemoteGrace) }

type storedSettings struct {
	Settings
	// Partial says that segments may be in the remote alone.
	Partial bool `json:"partial,omitempty"`
	// RawRemote has a path that is not UTF-8, which a string of JSON cannot hold.
	RawRemote []byte `json:"raw_remote,omitempty"`
}

// Settings returns the settings in force.
func (s *Store) Settings() Settings { return s.space.settings.Load().Settings }

// Configure changes the settings, durably and at once, unless change fails. It
// refuses to give up a remote that has the only copy of some data. After a change
// of KeepLocal, Fetch brings the disk in line.
func (s *Store) Configure(change func(*Settings) error) error {
	return s.configure(func(settings *storedSettings) error {
		before := settings.Settings
		err := change(&settings.Settings)
		switch {
		case err != nil:
		case min(settings.MaxSize, settings.KeepLocal, settings.UploadLimit, int64(settings.RemoteGrace)) < 0:
			err = errors.New("a size or a time of grace cannot be negative")
		case settings.Remote != before.Remote:
			err = s.changeRemote(settings)
		case settings.KeepLocal > 0 && settings.Remote == "":
			err = errors.New("data can leave the disk only for a remote: set one first")
		}
		settings.Partial = settings.Partial || settings.KeepLocal > 0
		return err
	})
}

func (s *Store) changeRemote(settings *storedSettings) (err error) {
	if settings.Remote != "" {
		if settings.Remote, err = CheckRemote(settings.Remote); err != nil {
			return err
		}
	}
	away, err := s.AwayBytes()
	if err != nil || away == 0 || !settings.Partial {
		if settings.Partial = false; settings.Remote == "" {
			settings.KeepLocal = 0
		}
		return err
	}
	if settings.Remote != "" && s.isSameRemote(settings.Remote) {
		return nil
	}
	return fmt.Errorf("the remote has the only copy of %d MiB: bring that back first, by setting keep-local to all", (away+1<<20-1)>>20)
}

// isSameRemote reports whether an address leads to the remote of the settings, which has moved.
func (s *Store) isSameRemote(address string) bool {
	_, confirmed := s.link.state()
	location, err := bucket.Parse(address)
	p := push{Store: s, PushOptions: PushOptions{Access: s.link.offeredAccess()}, location: location}
	if err != nil || confirmed == nil || p.connect(s.life) != nil {
		return false
	}
	_, newest, _ := p.findNewest(context.WithoutCancel(s.life), nil)
	if newest == nil || newest.ID != confirmed.ID {
		return false
	}
	// A copy of a remote that is still being made may have the manifest already.
	survey, err := p.survey(s.life, newest, false)
	return err == nil && survey.lost == 0 && p.remember(newest) == nil
}

func (s *Store) configure(change func(*storedSettings) error) error {
	// No segment is dropped while the remote that it would count on is changed.
	s.shelf.mu.Lock()
	defer s.shelf.mu.Unlock()
	settings := *s.space.settings.Load()
	if err := s.Writable(); err != nil {
		return err
	}
	if err := change(&settings); err != nil {
		return err
	}
	if settings.RawRemote = nil; !utf8.ValidString(settings.Remote) {
		settings.RawRemote = []byte(settings.Remote)
	}
	value, err := json.Marshal(settings)
	if err != nil {
		return err
	}
	err = s.Update(func(tx *Tx) error {
		tx.index.Set(settingsKey, value)
		s.writer.Seal()
		return nil
	})
	if err != nil {
		return err
	}
	s.space.settings.Store(&settings)
	defer s.pusher.startAfresh()
	// The change is in force, so it is made durable whatever becomes of the link.
	followErr := s.link.follow(settings.Settings)
	return errors.Join(followErr, s.Sync())
}

func readSettings(v *index.View) (*storedSettings, error) {
	settings := new(storedSettings)
	value, err := v.Get(settingsKey)
	if value != nil && json.Unmarshal(value, settings) != nil {
		err = errMalformed
	}
	if settings.RawRemote != nil {
		settings.Remote = string(settings.RawRemote)
	}
	return settings, err
}
