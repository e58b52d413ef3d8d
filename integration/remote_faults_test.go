package integration

import (
	"archive/tar"
	"bytes"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/rdcfs/rdcfs/integration/internal/s3test"
)

var pushRounds = flag.Int("push-rounds", 25, "how many rounds of pushes to disturb")

// digests are those of a volume's files, by name.
type digests map[string][sha256.Size]byte

// pushingStore is a store, and what it holds.
type pushingStore struct {
	name  string
	files digests
}

// pushTrial disturbs pushes, and knows what they may have left in the remote.
type pushTrial struct {
	*volume
	server *s3test.Server
	random *rand.Rand

	writer    pushingStore
	allowed   []digests // what was confirmed last, and all that has been tried since
	confirmed int
}

func TestDisturbedPushesLeaveASoundRemote(t *testing.T) {
	t.Parallel()
	for name, rounds := range map[string]int{"plain": *pushRounds, "encrypted": min(*pushRounds/5+1, 20)} {
		t.Run(name, func(t *testing.T) {
			v := newVolume(t)
			p := &pushTrial{volume: v, server: v.withServer(), random: rand.New(rand.NewPCG(*seed, uint64(len(name))))}
			if name == "encrypted" {
				v.withPassword()
			}
			v.sh(`rdcfs init first; rdcfs config first remote "$REMOTE"; rdcfs config first remote-grace 0s; rdcfs push first`)
			p.writer, p.allowed = pushingStore{"first", digests{}}, []digests{{}}
			for round := range rounds {
				if p.round(round); round%25 == 24 {
					t.Logf("%d rounds, in which %d pushes were confirmed", round+1, p.confirmed)
				}
			}
			v.sh(fmt.Sprintf(`rdcfs push %s; rdcfs clone "$REMOTE" store`, p.writer.name))
			if !maps.Equal(p.filesOf("store"), p.writer.files) {
				t.Error("the clone differs from the writer")
			}
		})
	}
}

func (p *pushTrial) round(n int) {
	switch name := fmt.Sprint("store", n); p.random.IntN(12) {
	case 0, 1:
		p.raceWithCopy(name)
		return
	case 2:
		p.takeOver(name)
		return
	case 3:
		p.rdcfs("gc", p.writer.name).expect(p.t, 0)
	case 4:
		p.rdcfs("config", p.writer.name, "keep-local", []string{"0", "all"}[p.random.IntN(2)]).expect(p.t, 0)
	case 5:
		p.sh(fmt.Sprintf("rdcfs snapshot create %s s%d; rdcfs snapshot prune --keep-last 2 %[1]s", p.writer.name, n))
	}
	p.change(&p.writer)
	killAt := -1
	if p.random.IntN(2) == 0 {
		killAt = p.random.IntN(14)
	}
	if result := p.push(killAt, p.writer)[0]; killAt < 0 || result.status > 0 {
		result.expect(p.t, 0)
	}
	p.check()
}

// change replaces one of a few files.
func (p *pushTrial) change(s *pushingStore) {
	name, size := fmt.Sprint("file", p.random.IntN(8)), p.random.IntN(200*kiB)
	if p.random.IntN(50) == 0 {
		size += 9 * miB
	}
	data, dir := noise(p.random.Uint64(), size), value(os.MkdirTemp(p.dir, "input"))
	must(p.t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	p.rdcfs("import", s.name, dir, "files").expect(p.t, 0)
	must(p.t, os.RemoveAll(dir))
	s.files = maps.Clone(s.files)
	s.files[name] = sha256.Sum256(data)
}

// push runs pushes side by side through a failing proxy, and kills the first of them at a request.
func (p *pushTrial) push(killAt int, stores ...pushingStore) []outcome {
	commands, errs := make([]*exec.Cmd, len(stores)), make([]bytes.Buffer, len(stores))
	var mu sync.Mutex
	random, requests, faults := rand.New(rand.NewPCG(p.random.Uint64(), 0)), 0, 0
	mu.Lock()
	p.server.Fail(func() s3test.Fault {
		mu.Lock()
		defer mu.Unlock()
		if requests++; requests-1 == killAt {
			_ = commands[0].Process.Kill() // it may have ended
		} else if faults < 5 && random.IntN(4) == 0 {
			faults++
			return s3test.Fault(1 + random.IntN(int(s3test.LoseReply)))
		}
		return s3test.None
	})
	for i, s := range stores {
		commands[i] = exec.CommandContext(p.t.Context(), program, "push", s.name)
		commands[i].Dir, commands[i].Env, commands[i].Stderr = p.dir, append(os.Environ(), p.env...), &errs[i]
		must(p.t, commands[i].Start())
		p.allowed = append(p.allowed, s.files)
	}
	mu.Unlock()
	results := make([]outcome, len(stores))
	for i, command := range commands {
		if command.Wait() == nil {
			p.allowed, p.confirmed = []digests{stores[i].files}, p.confirmed+1
		}
		results[i] = outcome{status: command.ProcessState.ExitCode(), stderr: errs[i].String()}
	}
	eventually(p.t, "the last request has ended", p.server.Idle)
	p.server.Fail(nil)
	return results
}

// raceWithCopy has a copy of the store push at the same time. The winner goes on.
func (p *pushTrial) raceWithCopy(name string) {
	p.sh(fmt.Sprintf("cp -a %s %s", p.writer.name, name))
	rivals := []pushingStore{p.writer, {name, p.writer.files}}
	p.change(&rivals[0])
	p.change(&rivals[1])
	results := p.push(-1, rivals...)
	winner := slices.IndexFunc(results, func(o outcome) bool { return o.status == 0 })
	if winner < 0 {
		p.t.Fatalf("neither has won: %v", results)
	}
	results[1-winner].expect(p.t, 1, "not the remote's writer")
	p.writer = rivals[winner]
	must(p.t, os.RemoveAll(filepath.Join(p.dir, rivals[1-winner].name)))
	p.check()
}

// takeOver has a clone become the writer, and the store that was try again.
func (p *pushTrial) takeOver(name string) {
	earlier := p.writer
	p.sh(fmt.Sprintf(`rdcfs clone --lazy "$REMOTE" %s; rdcfs push --take-over %[1]s`, name))
	p.writer = pushingStore{name, p.check()}
	p.change(&earlier)
	p.push(-1, earlier)[0].expect(p.t, 1, "not the remote's writer")
	must(p.t, os.RemoveAll(filepath.Join(p.dir, earlier.name)))
	p.allowed = []digests{p.writer.files}
	p.check()
}

// check returns what the remote holds.
func (p *pushTrial) check() digests {
	remote := p.server.Remote("volume")
	p.rdcfs("fsck", remote).expect(p.t, 0, "clean")
	found := p.filesOf(remote)
	if !slices.ContainsFunc(p.allowed, func(files digests) bool { return maps.Equal(files, found) }) {
		p.t.Fatalf("the remote holds %x, and may hold %x", found, p.allowed)
	}
	return found
}

func (p *pushTrial) filesOf(source string) digests {
	found, archive := digests{}, tar.NewReader(strings.NewReader(p.rdcfs("export", source).expect(p.t, 0)))
	for {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return found
		} else if must(p.t, err); header.Typeflag == tar.TypeReg {
			found[filepath.Base(header.Name)] = sha256.Sum256(value(io.ReadAll(archive)))
		}
	}
}
