package blockstore

import (
	"context"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/rdcfs/rdcfs/blockstore/internal/disk"
	"github.com/rdcfs/rdcfs/blockstore/internal/segment"
)

const (
	// A read fetches the chunks that it touches, in one request.
	chunkSize, chunkCacheSize = 16 << 10, 16 << 20

	// A segment is fetched whole once this much of it has been read in a row, give or take the slack.
	runLength, runSlack = 256 << 10, 512 << 10
	// So it is after this many requests, or fewer for a reader of everything.
	scatteredRequests, bulkRequests = 64, 3

	maxLoads, loadsAhead = 7, 4
	maxVisits            = 4096
	// A segment that has been fetched stays in memory while it is being read in a row.
	loadIdle, loadLife = 2 * time.Second, 20 * time.Second
)

// fetcher reads the segments that have no file from the remote.
type fetcher struct {
	store *Store
	bulk  bool

	mu      sync.Mutex
	chunks  *otter.Cache[chunkID, []byte]
	visits  map[segment.ID]*visit
	loads   map[segment.ID]*load
	loaders sync.WaitGroup
}

type chunkID struct {
	segment segment.ID
	n       int
}

// visit is how a segment has been read.
type visit struct {
	segmentInfo
	name  string
	guard segment.Guard

	runEnd, runBytes, requests int
}

// load is a whole segment on its way, or in memory.
type load struct {
	inRow, ahead bool // it is being read in a row; it was fetched before it was needed
	ready        chan struct{}
	image        []byte
	err          error

	served   int
	led      bool // the next ones have been asked for
	lastRead time.Time
}

// read is segment.Reader's Read.
func (f *fetcher) read(ctx context.Context, buf []byte, at segment.Place) (segment.Guard, error) {
	v, err := f.visit(at.Segment)
	start, end := int(at.Offset), int(at.Offset)+len(buf)
	if err != nil {
		return segment.Guard{}, err
	} else if end > v.length() {
		return segment.Guard{}, disk.Damagef("segments/%v has no byte %d", v.id, end-1)
	}
	if l := f.consider(v, start, end); l != nil {
		select {
		case <-l.ready:
		case <-ctx.Done():
			return segment.Guard{}, ctx.Err()
		}
		if l.err != nil {
			return segment.Guard{}, l.err
		} else if end <= len(l.image) {
			copy(buf, l.image[start:])
			return v.guard, nil
		}
	}
	return v.guard, f.readChunks(ctx, v, buf, start)
}

func (f *fetcher) visit(id segment.ID) (*visit, error) {
	f.mu.Lock()
	v := f.visits[id]
	f.mu.Unlock()
	if v != nil {
		return v, nil
	}
	info, err := f.store.segmentInfo(id)
	if err != nil {
		return nil, err
	}
	name, err := f.store.objectName(info)
	if err != nil {
		return nil, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.chunks == nil {
		f.loads, f.chunks = map[segment.ID]*load{}, otter.Must(&otter.Options[chunkID, []byte]{
			MaximumSize: chunkCacheSize / chunkSize, Executor: func(upkeep func()) { upkeep() },
		})
	}
	if f.visits == nil || len(f.visits) == maxVisits {
		f.visits = map[segment.ID]*visit{}
	}
	if f.visits[id] == nil {
		f.visits[id] = &visit{segmentInfo: info, name: name, guard: f.store.secrets.Guard(info.salt)}
	}
	return f.visits[id], nil
}

// consider returns the load that is to serve a read, if any, and starts those that are called for.
func (f *fetcher) consider(v *visit, start, end int) *load {
	f.mu.Lock()
	defer f.mu.Unlock()
	if start < v.runEnd-runSlack || start > v.runEnd+runSlack {
		v.runBytes, v.runEnd = 0, 0
	}
	v.runBytes, v.runEnd = v.runBytes+max(min(end-v.runEnd, end-start), 0), max(v.runEnd, end)
	l, inRow := f.loads[v.id], v.runBytes >= runLength
	if l == nil && (inRow || v.requests >= scatteredRequests || f.bulk && v.requests >= bulkRequests) {
		l, v.requests, v.runBytes = f.start(v.segmentInfo, inRow, false), 0, 0
	}
	if l == nil {
		return nil
	}
	l.served, l.lastRead = l.served+end-start, time.Now()
	// A short file does not make it fetch those that follow.
	if l.inRow && !l.led && (l.ahead || l.served > int(v.live)/4) {
		l.led = true
		f.loaders.Go(func() { f.lead(v.id, l) })
	}
	return l
}

// lead fetches the segments after one that is being read in a row.
func (f *fetcher) lead(id segment.ID, from *load) {
	s, count := f.store, loadsAhead
	if !from.ahead {
		count /= 2
	}
	view := s.index.View()
	defer s.release(&view)
	c := view.Range(segmentKey(id+1), segmentKey(math.MaxInt64))
	for ; count > 0 && c.Next(); count-- {
		info, err := parseSegmentInfo(segment.ID(keyNumber(c.Key())), c.Value())
		if _, exists, _ := s.segmentDir().Size(info.id.String()); err != nil || exists || info.live == 0 || !s.link.mayHave(info.id) {
			continue
		}
		f.mu.Lock()
		if f.loads[info.id] == nil && f.start(info, true, true) == nil {
			from.led = false // a later read tries again
		}
		f.mu.Unlock()
	}
}

// start returns nil if there is no memory for another load. It needs mu.
func (f *fetcher) start(info segmentInfo, inRow, ahead bool) *load {
	if len(f.loads) == maxLoads || f.store.life.Err() != nil {
		return nil
	}
	l := &load{inRow: inRow, ahead: ahead, ready: make(chan struct{}), lastRead: time.Now()}
	f.loads[info.id] = l
	f.loaders.Go(func() {
		f.run(info, l)
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.loads, info.id)
	})
	return l
}

func (f *fetcher) run(info segmentInfo, l *load) {
	s := f.store
	var intact bool
	l.image, intact, l.err = s.download(s.life, info, nil, f.store.link.readPatience())
	f.store.link.record.noteOutcome(l.err)
	if close(l.ready); l.err != nil {
		return
	}
	// Reads of a file on the disk would not come here, and lead on to the next.
	if l.inRow {
		f.linger(info, l)
	}
	kept := false
	if intact && (s.mirror != nil || s.Writable() == nil) {
		var err error
		kept, err = s.shelf.keep(info.id, l.image)
		s.warn("a fetched segment was not kept", err)
	}
	if !kept && !l.inRow {
		f.linger(info, l)
	}
}

func (f *fetcher) linger(info segmentInfo, l *load) {
	for start := time.Now(); f.store.life.Err() == nil && time.Since(start) < loadLife; pause(f.store.life, 5*time.Millisecond) {
		f.mu.Lock()
		done := l.inRow && l.served >= int(info.live)*15/16 || min(time.Since(l.lastRead), time.Since(start)) > loadIdle
		f.mu.Unlock()
		if done {
			pause(f.store.life, 10*time.Millisecond) // for the last reads of it
			return
		}
	}
}

func (f *fetcher) readChunks(ctx context.Context, v *visit, buf []byte, start int) error {
	first, end := start/chunkSize, (start+len(buf)+chunkSize-1)/chunkSize
	chunks := make([][]byte, end-first)
	from, to := len(chunks), 0
	for i := range chunks {
		if chunks[i], _ = f.chunks.GetIfPresent(chunkID{v.id, first + i}); chunks[i] == nil {
			from, to = min(from, i), i+1
		}
	}
	if from < to {
		fetched, err := f.request(ctx, v, (first+from)*chunkSize, min((first+to)*chunkSize, v.length()))
		if err != nil {
			return err
		}
		for chunk := range slices.Chunk(fetched, chunkSize) {
			chunks[from] = slices.Clone(chunk)
			f.chunks.Set(chunkID{v.id, first + from}, chunks[from])
			from++
		}
	}
	chunks[0] = chunks[0][start%chunkSize:]
	for _, chunk := range chunks {
		buf = buf[copy(buf, chunk):]
	}
	return nil
}

func (f *fetcher) request(ctx context.Context, v *visit, start, end int) ([]byte, error) {
	f.mu.Lock()
	v.requests++
	f.mu.Unlock()
	remote, err := f.store.link.remote(f.store.link.readPatience())
	if err != nil {
		return nil, err
	}
	fetched, err := remote.Get(ctx, v.name, int64(start), make([]byte, end-start))
	if f.store.link.record.noteOutcome(err); err == nil && len(fetched) < end-start {
		err = disk.Damagef("the remote's copy of segments/%v is cut short", v.id)
	}
	return fetched, remoteDamage(v.id, err)
}

// forget drops what has been fetched of a segment, since it may be what is damaged.
func (f *fetcher) forget(id segment.ID, offset, size int) {
	f.mu.Lock()
	chunks := f.chunks
	f.mu.Unlock()
	for n := offset / chunkSize; chunks != nil && n*chunkSize < offset+size; n++ {
		chunks.Invalidate(chunkID{id, n})
	}
}
