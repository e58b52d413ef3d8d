package blockstore

import (
	"encoding/json"
	"errors"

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
}

// Settings returns the settings in force.
func (s *Store) Settings() Settings { return *s.space.settings.Load() }

// Configure changes the settings, durably and at once, unless change fails.
func (s *Store) Configure(change func(*Settings) error) error {
	err := s.Update(func(tx *Tx) error {
		settings := s.Settings()
		if err := change(&settings); err != nil {
			return err
		} else if settings.MaxSize < 0 {
			return errors.New("the most that a store may take cannot be negative")
		}
		value, err := json.Marshal(settings)
		if err != nil {
			return err
		}
		tx.index.Set(settingsKey, value)
		// Nothing can make this transaction fail from here on.
		s.space.settings.Store(&settings)
		s.writer.Seal()
		return nil
	})
	if err != nil {
		return err
	}
	return s.Sync()
}

func readSettings(v *index.View) (*Settings, error) {
	settings := new(Settings)
	value, err := v.Get(settingsKey)
	if value != nil && json.Unmarshal(value, settings) != nil {
		err = errMalformed
	}
	return settings, err
}
