package volume

// Cache is something that stands before the volume, as the kernel does. It
// remembers what the volume told it, and holds writes back.
type Cache interface {
	// ChangeName runs a change to a name that does not come through the cache.
	ChangeName(dir ID, name string, change func() error) error
	// ForgetName is enough where nothing can be renamed.
	ForgetName(dir ID, name string)
	ForgetAttr(id ID)
	// Freeze hands over all writes so far, and takes no change until thaw, which must be called even after an error.
	Freeze() (thaw func(), err error)
}

type noCache struct{}

func (noCache) ChangeName(_ ID, _ string, change func() error) error { return change() }
func (noCache) ForgetName(ID, string)                                {}
func (noCache) ForgetAttr(ID)                                        {}
func (noCache) Freeze() (func(), error)                              { return func() {}, nil }

// SetCache names the cache to tell of changes that did not come through it.
func (v *Volume) SetCache(c Cache) { v.front.Store(&c) }

func (v *Volume) cache() Cache {
	if c := v.front.Load(); c != nil {
		return *c
	}
	return noCache{}
}

// ChangeName runs a change to a name, and sees to it that the cache, if any, does not act on what the name was.
func (v *Volume) ChangeName(dir ID, name string, change func() error) error {
	return v.cache().ChangeName(dir, name, change)
}

// AttrChanged tells the cache, if any, of a change that it did not make.
func (v *Volume) AttrChanged(id ID) { v.cache().ForgetAttr(id) }
