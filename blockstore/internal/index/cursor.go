package index

// Cursor walks a range of keys in order, merging the overlays with the tree.
type Cursor struct {
	ix   *Index
	tree tree
	end  string

	overlays [2]overlayCursor // newest first
	path     []pagePosition   // from the root to a leaf; empty after the last entry
	pathBuf  [4]pagePosition

	key   string
	value []byte
	err   error
}

type pagePosition struct {
	page *page
	at   int
}

// Range returns a cursor before the first key in [start, end). An empty end is no bound.
func (v *View) Range(start, end string) *Cursor {
	c := &Cursor{ix: v.ix, tree: v.tree, end: end}
	c.overlays[0].start(v.active, v.stamp, start, end)
	c.overlays[1].start(v.frozen, v.stamp, start, end)
	c.path = c.pathBuf[:0]
	if v.tree.root.exists() {
		c.descend(v.tree.root, start)
		c.settle()
	}
	return c
}

func (c *Cursor) descend(ref pageRef, key string) {
	for {
		p, err := c.ix.page(c.tree.version, ref)
		if err != nil {
			ix, healed, ok := c.ix.healed(c.tree)
			if !ok {
				c.path, c.err = nil, err
				return
			}
			// Its pages may be cut differently, so the walk goes on from the top.
			if len(c.path) > 0 && key == "" {
				key = ref.firstKey
			}
			c.ix, c.tree, c.path, ref = ix, healed, c.path[:0], healed.root
			continue
		}
		at := p.seek(key)
		c.path = append(c.path, pagePosition{p, at})
		if p.level == 0 {
			return
		}
		ref = p.child(at)
	}
}

// settle moves on from the end of a page to the next entry of the tree.
func (c *Cursor) settle() {
	for len(c.path) > 0 {
		last := c.path[len(c.path)-1]
		switch {
		case last.at == len(last.page.slots):
			if c.path = c.path[:len(c.path)-1]; len(c.path) > 0 {
				c.path[len(c.path)-1].at++
			}
		case c.end != "" && last.page.key(last.at) >= c.end:
			c.path = nil
		case last.page.level > 0:
			c.descend(last.page.child(last.at), "")
		default:
			return
		}
	}
}

// Next moves to the next key, and reports whether there is one.
func (c *Cursor) Next() bool {
	for c.err == nil {
		c.key = ""
		for i := range c.overlays {
			if o := &c.overlays[i]; len(o.rest) > 0 && (c.key == "" || o.rest[0].Key < c.key) {
				c.key, c.value = o.rest[0].Key, o.rest[0].Value
			}
		}
		if len(c.path) > 0 {
			leaf := &c.path[len(c.path)-1]
			key := leaf.page.key(leaf.at)
			if c.key == "" || key < c.key {
				c.key, c.value = key, leaf.page.value(leaf.at)
			}
			if key == c.key {
				leaf.at++
				c.settle()
			}
		}
		if c.key == "" || c.end != "" && c.key >= c.end {
			return false
		}
		for i := range c.overlays {
			if o := &c.overlays[i]; len(o.rest) > 0 && o.rest[0].Key == c.key {
				o.advance()
			}
		}
		if c.value != nil {
			return true
		}
	}
	return false
}

// Key returns the current key.
func (c *Cursor) Key() string { return c.key }

// Value returns the current value, which must not be changed.
func (c *Cursor) Value() []byte { return c.value }

// Err returns the error that ended the walk, if any.
func (c *Cursor) Err() error { return c.err }
