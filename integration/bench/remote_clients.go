package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rdcfs/rdcfs/integration/internal/s3test"
)

const resticProgram = "restic"

// remoteClients runs rdcfs and restic against one server, until the first of them fails.
type remoteClients struct {
	*config
	ctx     context.Context
	server  *s3test.Server
	peakKiB map[string]int64 // by program
	caches  int
	err     error
}

func (c *remoteClients) do(step func() error) {
	if c.err == nil {
		c.err = step()
	}
}

func (c *remoteClients) path(name string) string { return filepath.Join(c.dir, name) }

func (c *remoteClients) newCache() string {
	c.caches++
	return c.path(fmt.Sprint("cache", c.caches))
}

// secondsOf starts with an idle disk, and counts the time until what work wrote is durable.
func secondsOf(work func()) float64 {
	unix.Sync()
	start := time.Now()
	work()
	unix.Sync()
	return time.Since(start).Seconds()
}

// client is a process that runs. Once it is done, the other fields hold.
type client struct {
	*exec.Cmd
	done    chan struct{}
	err     error
	peakKiB int64
}

func (c *remoteClients) start(program string, args ...string) (*client, error) {
	var said strings.Builder
	p := &client{Cmd: exec.CommandContext(c.ctx, program, args...), done: make(chan struct{})}
	p.Dir, p.Stderr, p.Env = c.dir, &said, slices.Concat(os.Environ(), c.server.Environment(c.dir), []string{
		"RESTIC_PASSWORD=benchmark", fmt.Sprintf("RESTIC_REPOSITORY=s3:%s/%s/restic", c.server.Endpoint(), s3test.Bucket),
	})
	p.Cancel = func() error { return p.Process.Signal(syscall.SIGINT) } // on which both unmount
	if err := p.Start(); err != nil {
		return nil, err
	}
	ended := make(chan error)
	go func() { ended <- p.Wait() }()
	go func() {
		defer close(p.done)
		for status := fmt.Sprintf("/proc/%d/status", p.Process.Pid); ; {
			p.peakKiB = max(p.peakKiB, number(field(status, "RssAnon")))
			select {
			case err := <-ended:
				if err != nil {
					p.err = fmt.Errorf("%v: %w: %.1000s", p.Args, err, &said)
				}
				return
			case <-time.After(20 * time.Millisecond):
			}
		}
	}()
	return p, nil
}

func (c *remoteClients) wait(p *client) error {
	<-p.done
	c.peakKiB[p.Args[0]] = max(c.peakKiB[p.Args[0]], p.peakKiB)
	return p.err
}

func (c *remoteClients) finish(program string, args ...string) {
	c.do(func() error {
		p, err := c.start(program, args...)
		if err != nil {
			return err
		}
		return c.wait(p)
	})
}

func (c *remoteClients) rdcfs(args ...string)  { c.finish(c.program, args...) }
func (c *remoteClients) restic(args ...string) { c.finish(resticProgram, args...) }

func (c *remoteClients) withMount(source string, use func(), flags ...string) {
	c.withDaemon(use, c.program, append([]string{"mount", "--foreground", source, c.path("mnt")}, flags...)...)
}

func (c *remoteClients) withResticMount(use func()) {
	c.withDaemon(use, resticProgram, "mount", "--no-lock", "--cache-dir", c.newCache(), c.path("mnt"))
}

func (c *remoteClients) withDaemon(use func(), program string, args ...string) {
	c.do(func() error {
		if err := os.MkdirAll(c.path("mnt"), 0o755); err != nil {
			return err
		}
		p, err := c.start(program, args...)
		if err != nil {
			return err
		}
		for st := (unix.Statfs_t{}); unix.Statfs(c.path("mnt"), &st) != nil || st.Type != unix.FUSE_SUPER_MAGIC; {
			select {
			case <-p.done:
				return errors.Join(errors.New(program+" did not mount"), p.err)
			case <-time.After(5 * time.Millisecond):
			}
		}
		use()
		if err = run("umount", c.path("mnt")); err != nil {
			err = errors.Join(err, p.Cancel())
		}
		return errors.Join(c.err, err, c.wait(p))
	})
}
