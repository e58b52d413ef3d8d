package main

import (
	"archive/tar"
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/rdcfs/rdcfs/integration/internal/s3test"
)

const (
	remoteDelay = 30 * time.Millisecond
	smallPushes = 7
	coldReads   = 20
)

// remoteRun measures a remote, and restic on the same server with the same data.
type remoteRun struct {
	remoteClients
	large largeFile
	files int
	rows  [][3]string
}

func (c *config) measureRemote(ctx context.Context) error {
	server, err := s3test.Start(filepath.Join(c.dir, "server"))
	if err != nil {
		return err
	}
	defer server.Stop()
	server.Delay(remoteDelay)
	// Bytes that neither shrink nor recur, so that both send all of them.
	size := max(int64(c.remote*1024), 2) * miB
	r := &remoteRun{large: largeFile{unit: make([]byte, size), size: size}, files: max(int(c.remote*fullFiles), 1)}
	r.remoteClients = remoteClients{ctx: ctx, config: c, server: server, peakKiB: map[string]int64{}}
	if _, err := rand.Read(r.large.unit); err != nil {
		return err
	}
	fmt.Println(describeMachine())
	r.measureTransfers()
	r.measureReads()
	r.measureSmallPushes("store", fmt.Sprintf("%d MiB", size/miB))
	r.measureResticChange()
	r.measureIdle()
	r.measureManyFiles()
	r.row("Peak anonymous memory of any process, MiB", "%.0f", float64(r.peakKiB[c.program])/1024, float64(r.peakKiB[resticProgram])/1024)
	if r.err != nil {
		return r.err
	}
	fmt.Printf("| With %v added to each request | rdcfs | restic |\n|---|--:|--:|\n", remoteDelay)
	for _, row := range r.rows {
		fmt.Printf("| %s | %s | %s |\n", row[0], row[1], row[2])
	}
	return nil
}

// row takes the figure of rdcfs, and then restic's if there is one.
func (r *remoteRun) row(name, format string, figures ...float64) {
	row := [3]string{name}
	for i, figure := range figures {
		row[i+1] = fmt.Sprintf(format, figure)
	}
	if r.rows = append(r.rows, row); r.err == nil {
		fmt.Fprintln(os.Stderr, row)
	}
}

func (r *remoteRun) measureTransfers() {
	r.do(func() error {
		return errors.Join(os.Mkdir(r.path("data"), 0o700), r.large.writeInCalls(r.path("data/large"), 0, miB))
	})
	r.rdcfs("init", "store")
	r.rdcfs("import", "store", "data", ".")
	r.restic("init")
	r.row(fmt.Sprintf("First push of %d MiB, s", r.large.size/miB), "%.1f",
		secondsOf(func() { r.rdcfs("push", "store", r.server.Remote("store")) }), secondsOf(func() { r.restic("backup", "data") }))
	r.row("Clone of it, s", "%.1f",
		secondsOf(func() { r.rdcfs("clone", r.server.Remote("store"), "clone") }), secondsOf(func() { r.restic("restore", "latest", "--target", "restored") }))
	r.rdcfs("fsck", "clone")
	r.do(func() error { return r.large.expectIn(r.path("restored/data/large"), r.large.size) })
	r.do(func() error { return errors.Join(os.RemoveAll(r.path("clone")), os.RemoveAll(r.path("restored"))) })
}

func (r *remoteRun) measureReads() {
	var requests, kibibytes, speed [2]float64
	for i, mount := range []func(use func(file string)){
		func(use func(string)) {
			r.withMount(r.server.Remote("store"), func() { use("mnt/large") }, "--cache", r.newCache())
		},
		func(use func(string)) { r.withResticMount(func() { use("mnt/snapshots/latest/data/large") }) },
	} {
		mount(func(file string) {
			offsets := r.large.randomPages(1, coldReads)
			r.do(func() error { return reading(r.path(file), func(*os.File) error { return nil }) }) // which loads the metadata
			traffic := r.server.During(func() { r.do(func() error { return r.large.expectPages(r.path(file), offsets, same) }) })
			requests[i], kibibytes[i] = float64(traffic.Requests)/coldReads, float64(traffic.Downloaded)/1024/coldReads
		})
		mount(func(file string) {
			// Part of it shows the speed of one that reads a piece at a time.
			size := min(r.large.size, []int64{r.large.size, 256 * miB}[i])
			speed[i] = float64(size) / 1e6 / secondsOf(func() { r.do(func() error { return r.large.expectIn(r.path(file), size) }) })
		})
	}
	r.row("A cold random 4 KiB read: requests", "%.1f", requests[:]...)
	r.row("What it fetches, KiB", "%.0f", kibibytes[:]...)
	r.row("A cold sequential read, MB/s", "%.0f", speed[:]...)
}

func (r *remoteRun) writeChange(path string) {
	r.do(func() error {
		return writing(r.path(path), 0, func(file *os.File) error {
			_, err := io.CopyN(file, rand.Reader, miB)
			return err
		})
	})
}

func (r *remoteRun) measureSmallPushes(store, what string) {
	var mebibytes, requests []float64
	r.withMount(store, func() {
		for range smallPushes {
			r.writeChange("mnt/change")
			traffic := r.server.During(func() { r.rdcfs("push", "mnt", r.server.Remote(store)) })
			mebibytes, requests = append(mebibytes, float64(traffic.Uploaded)/miB), append(requests, float64(traffic.Requests))
		}
		r.row("Push after 1 MiB of changes to "+what+": median, MiB", "%.2f", median(mebibytes))
		r.row("Its requests", "%.0f", median(requests))
		r.row(fmt.Sprintf("The largest of %d, MiB", smallPushes), "%.2f", slices.Max(mebibytes))
	})
}

// measureResticChange fills in restic's side of the rows of measureSmallPushes.
func (r *remoteRun) measureResticChange() {
	r.writeChange("data/change")
	if traffic := r.server.During(func() { r.restic("backup", "data") }); r.err == nil {
		rows := r.rows[len(r.rows)-3:]
		rows[0][2], rows[1][2] = fmt.Sprintf("%.2f", float64(traffic.Uploaded)/miB), fmt.Sprint(traffic.Requests)
	}
}

func (r *remoteRun) measureIdle() {
	r.rdcfs("config", "store", "remote", r.server.Remote("store"))
	r.rdcfs("config", "store", "push-every", "100ms")
	r.rdcfs("push", "store")
	var requests int64
	wait := min(5*time.Second, time.Duration(r.files)*time.Millisecond/2)
	for _, source := range []string{"store", r.server.Remote("store")} {
		r.withMount(source, func() { requests += r.server.During(func() { time.Sleep(wait) }).Requests })
	}
	r.row("Requests of an idle mount, of the store or the remote", "%.0f", float64(requests))
}

func (r *remoteRun) measureManyFiles() {
	r.do(func() error { return writing(r.path("many.tar"), 0, r.writeManyFiles) })
	r.rdcfs("init", "many")
	r.rdcfs("import", "many", "many.tar", ".")
	r.rdcfs("push", "many", r.server.Remote("many"))
	cache := r.newCache()
	for _, state := range []string{"cold", "warm"} {
		start := time.Now()
		r.withMount(r.server.Remote("many"), func() {
			r.row(fmt.Sprintf("Mounting a remote of %d files, %s, s", r.files, state), "%.2f", time.Since(start).Seconds())
			r.do(func() error {
				got, err := os.ReadFile(r.path("mnt/" + manyName(r.files-1)))
				if err == nil && !slices.Equal(got, r.manyContent(r.files-1)) {
					return errWrongBytes
				}
				return err
			})
		}, "--cache", cache)
	}
	r.measureSmallPushes("many", fmt.Sprintf("%d files", r.files))
}

func manyName(n int) string { return fmt.Sprintf("dir%04d/file%07d", n/filesPerDir, n) }

func (r *remoteRun) manyContent(n int) []byte {
	return append(fmt.Appendln(nil, n), r.large.at(int64(n)*100%(r.large.size-pageSize), 100+n%200)...)
}

func (r *remoteRun) writeManyFiles(file *os.File) (err error) {
	buffer := bufio.NewWriterSize(file, miB)
	archive := tar.NewWriter(buffer)
	for n := 0; n < r.files && err == nil; n++ {
		content := r.manyContent(n)
		if err = archive.WriteHeader(&tar.Header{Name: manyName(n), Mode: 0o644, Size: int64(len(content)), ModTime: time.Unix(1e9, 0)}); err == nil {
			_, err = archive.Write(content)
		}
	}
	return errors.Join(err, archive.Close(), buffer.Flush())
}
