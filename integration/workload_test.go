package integration

import (
	"bytes"
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// activity is one part of a mixed workload. It remembers what the volume has
// promised it, and goes on from whatever a crash has left.
type activity interface {
	step(v *volume, random *rand.Rand) error
	verify(t *testing.T, v *volume)
}

type workload struct {
	v          *volume
	activities []activity
	random     *rand.Rand
	steps      atomic.Int64
}

func newWorkload(v *volume) *workload {
	log := &appender{}
	return &workload{v: v, random: rand.New(rand.NewPCG(*seed, 1)), activities: []activity{
		log, &overwriter{}, &replacer{}, &copier{}, &shifter{}, &keeper{log: log, snapshots: map[string]int64{}},
	}}
}

// runUntil keeps all the activities going for a random count of steps, and calls crash in their midst.
func (w *workload) runUntil(crash func()) { w.runThrough(func() {}, crash) }

// advance waits for a random count of steps.
func (w *workload) advance() {
	goal := w.steps.Load() + 1 + w.random.Int64N(400)
	eventually(w.v.t, "the workload advances", func() bool { return w.steps.Load() >= goal || w.v.t.Failed() })
}

// runThrough is runUntil, and goes on through a call of meanwhile first.
func (w *workload) runThrough(meanwhile, crash func()) {
	var crashing atomic.Bool
	var running sync.WaitGroup
	for _, a := range w.activities {
		random := rand.New(rand.NewPCG(w.random.Uint64(), 0))
		running.Go(func() {
			for !crashing.Load() {
				if err := a.step(w.v, random); err != nil && !crashing.Load() {
					w.v.t.Errorf("%T: %v", a, err)
					return
				}
				w.steps.Add(1)
			}
		})
	}
	defer crashing.Store(true)
	w.advance()
	meanwhile()
	crashing.Store(true)
	exited := w.v.exited
	crash()
	// A daemon that was waiting for its own mount keeps the activities waiting
	// until the next mount aborts it, and that must come after them.
	select {
	case <-exited:
	case <-time.After(2 * time.Second):
		must(w.v.t, withFile(w.v.mnt, unix.O_PATH, func(*os.File) error {
			_ = unix.Unmount(w.v.mnt, unix.MNT_FORCE) // this aborts, and then fails since the mount is held
			return nil
		}))
	}
	running.Wait()
}

func (w *workload) verify() {
	for _, a := range w.activities {
		a.verify(w.v.t, w.v)
	}
}

func syncDir(path string) error { return withFile(path, os.O_RDONLY, (*os.File).Sync) }

func readIfThere(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	if !os.IsNotExist(err) {
		must(t, err)
	}
	return data
}

// appender grows a log, and syncs now and then.
type appender struct {
	written int64
	durable atomic.Int64
}

var logContent = sync.OnceValue(func() []byte { return text(9, 6*miB) })

func (a *appender) step(v *volume, random *rand.Rand) error {
	return withFile(v.path("log"), os.O_WRONLY|os.O_CREATE, func(file *os.File) error {
		end := min(a.written+random.Int64N(300)<<(random.IntN(8)/7*8), int64(len(logContent())))
		if _, err := file.WriteAt(logContent()[a.written:end], a.written); err != nil {
			return err
		}
		if a.written = end; random.IntN(3) > 0 {
			return nil
		}
		err := file.Sync()
		if err == nil {
			a.durable.Store(end)
		}
		return err
	})
}

// expectLog allows zeros for bytes that were never synced, and nothing else.
func expectLog(t *testing.T, path string, durable int64) {
	t.Helper()
	got := readIfThere(t, path)
	if int64(len(got)) < durable || !bytes.Equal(got[:durable], logContent()[:durable]) {
		t.Fatalf("%s has %d bytes, and lacks some of the %d that were synced", path, len(got), durable)
	}
	for i := int(durable); i < len(got); i++ {
		if got[i] != logContent()[i] && got[i] != 0 {
			t.Fatalf("%s has a byte at %d that was never written", path, i)
		}
	}
}

func (a *appender) verify(t *testing.T, v *volume) {
	expectLog(t, v.path("log"), a.durable.Load())
	a.written = a.durable.Load()
}

// overwriter rewrites the pages of a table at random. Each page must hold the
// version that was last synced, or a later one.
type overwriter struct {
	durable [tablePages]uint64
	later   [tablePages][]uint64
	version uint64
}

const tablePages, pageSize = 256, 4 * kiB

func pageContent(version uint64) []byte {
	if version == 0 {
		return make([]byte, pageSize)
	}
	return text(version, pageSize)
}

func (o *overwriter) step(v *volume, random *rand.Rand) error {
	// Half of the writes are single pages, which become pieces of their blocks.
	first, count := random.IntN(tablePages), 1+random.IntN(2)*random.IntN(20)
	var data []byte
	for page := first; page < min(first+count, tablePages); page++ {
		o.version++
		o.later[page] = append(o.later[page], o.version)
		data = append(data, pageContent(o.version)...)
	}
	if err := writeAt(v.path("table"), int64(first)*pageSize, data); err != nil || random.IntN(4) > 0 {
		return err
	}
	if err := withFile(v.path("table"), os.O_WRONLY, (*os.File).Sync); err != nil {
		return err
	}
	for page, versions := range o.later {
		if len(versions) > 0 {
			o.durable[page], o.later[page] = versions[len(versions)-1], nil
		}
	}
	return nil
}

func (o *overwriter) verify(t *testing.T, v *volume) {
	table := append(readIfThere(t, v.path("table")), make([]byte, tablePages*pageSize)...)
pages:
	for page := range tablePages {
		for _, version := range append(o.later[page], o.durable[page]) {
			if bytes.Equal(table[page*pageSize:][:pageSize], pageContent(version)) {
				o.durable[page], o.later[page] = version, nil
				continue pages
			}
		}
		t.Fatalf("page %d is neither version %d nor one of %v", page, o.durable[page], o.later[page])
	}
}

// replacer saves a document as editors do, by a rename and without syncing the file.
type replacer struct{ durable, latest uint64 }

func document(version uint64) []byte {
	return append(fmt.Appendln(nil, version), text(version, int(version*7919%100000))...)
}

func (r *replacer) step(v *volume, random *rand.Rand) error {
	r.latest++
	err := os.WriteFile(v.path("draft"), document(r.latest), 0o644)
	if err == nil {
		err = os.Rename(v.path("draft"), v.path("document"))
	}
	if err == nil && random.IntN(5) == 0 {
		if err = syncDir(v.mnt); err == nil {
			r.durable = r.latest
		}
	}
	return err
}

func (r *replacer) verify(t *testing.T, v *volume) {
	got, err := os.ReadFile(v.path("document"))
	if os.IsNotExist(err) && r.durable == 0 {
		return
	}
	var version uint64
	_, scanErr := fmt.Sscan(string(got), &version)
	if cmp.Or(err, scanErr) != nil || version < r.durable || !bytes.Equal(got, document(version)) {
		t.Fatalf("the document has %d bytes of version %d, and %d was synced: %v", len(got), version, r.durable, err)
	}
}

// copier makes large files, shares their blocks and deletes them, which keeps compaction busy.
type copier struct{ durable [4]uint64 }

func original(version uint64) []byte { return text(version, int(version%(2*miB))) }

func (c *copier) step(v *volume, random *rand.Rand) error {
	slot, version := random.IntN(len(c.durable)), 1+random.Uint64N(1<<40)
	name := v.path(fmt.Sprint("copy", slot))
	c.durable[slot] = 0
	if err := cmp.Or(os.RemoveAll(name), os.WriteFile(v.path("original"), original(version), 0o644)); err != nil {
		return err
	}
	err := withFile(v.path("original"), os.O_RDONLY, func(from *os.File) error {
		return withFile(name, os.O_WRONLY|os.O_CREATE, func(to *os.File) error {
			_, err := unix.CopyFileRange(int(from.Fd()), nil, int(to.Fd()), nil, 2*miB, 0)
			return cmp.Or(err, to.Sync())
		})
	})
	if err == nil {
		c.durable[slot] = version
	}
	return err
}

func (c *copier) verify(_ *testing.T, v *volume) {
	for slot, version := range c.durable {
		if version != 0 {
			v.expectFile(fmt.Sprint("copy", slot), original(version))
		}
	}
}

// shifter saves editions of one text, each with an insertion, so that they share blocks at other offsets.
type shifter struct{ durable [3]uint64 }

func edition(version uint64) []byte {
	base := text(77, 24*blockSize)
	return slices.Insert(base, int(version>>16)%len(base), text(version, 1+int(version%5000))...)
}

func (s *shifter) step(v *volume, random *rand.Rand) error {
	slot, version := random.IntN(len(s.durable)), 1+random.Uint64N(1<<40)
	s.durable[slot] = 0
	err := writeSynced(v.path(fmt.Sprint("edition", slot)), edition(version))
	if err == nil {
		s.durable[slot] = version
	}
	return err
}

func (s *shifter) verify(_ *testing.T, v *volume) {
	for slot, version := range s.durable {
		if version != 0 {
			v.expectFile(fmt.Sprint("edition", slot), edition(version))
		}
	}
}

func writeSynced(path string, data []byte) error {
	return withFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, func(file *os.File) error {
		_, err := file.Write(data)
		return cmp.Or(err, file.Sync())
	})
}

// keeper takes and deletes snapshots, recodes and collects.
type keeper struct {
	log       *appender
	snapshots map[string]int64 // how much of the log each must have
	taken     int
}

func (k *keeper) step(v *volume, random *rand.Rand) error {
	run := func(args ...string) error {
		if result := v.rdcfs(args...); result.status != 0 {
			return fmt.Errorf("%s: %v", args, result)
		}
		return nil
	}
	switch random.IntN(4) {
	case 0:
		return run("gc", "mnt")
	case 1:
		return run("codec", "set", "-r", []string{"rdc", "lzw", "zstd"}[random.IntN(3)], "mnt")
	}
	for name := range k.snapshots {
		if len(k.snapshots) > 2 {
			delete(k.snapshots, name)
			return run("snapshot", "delete", "mnt", name)
		}
	}
	k.taken++
	name, length := fmt.Sprint("s", k.taken), k.log.durable.Load()
	err := run("snapshot", "create", "mnt", name)
	if err == nil {
		k.snapshots[name] = length
	}
	return err
}

func (k *keeper) verify(t *testing.T, v *volume) {
	for name, length := range k.snapshots {
		v.stat(".snapshots/" + name)
		expectLog(t, v.path(".snapshots/"+name+"/log"), length)
	}
	for name := range strings.FieldsSeq(v.sh("ls mnt/.snapshots")) {
		if _, wanted := k.snapshots[name]; !wanted {
			v.rdcfs("snapshot", "delete", "mnt", name).expect(t, 0)
		}
	}
}
