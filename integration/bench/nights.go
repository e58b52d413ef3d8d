package main

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"
)

// series gives the next night's file each time that it is called.
type series func() ([]byte, error)

// tarSeries is a tar of the tree, in which 1% of the files gain a line each night.
func tarSeries(data dataset, random *rand.Rand) series {
	var archive []byte
	return func() (_ []byte, err error) {
		first := archive == nil
		if first { // it is written anew too, or every header would differ the next night
			if archive, err = os.ReadFile(data.treeTar); err != nil {
				return nil, err
			}
		}
		next := bytes.NewBuffer(make([]byte, 0, len(archive)+miB))
		r, w := tar.NewReader(bytes.NewReader(archive)), tar.NewWriter(next)
		for header, err := r.Next(); !errors.Is(err, io.EOF); header, err = r.Next() {
			content, readErr := io.ReadAll(r)
			if err := errors.Join(err, readErr); err != nil {
				return nil, err
			} else if !first && header.Typeflag == tar.TypeReg && random.IntN(100) == 0 {
				content = slices.Insert(content, random.IntN(len(content)+1), fmt.Appendf(nil, "// changed %x\n", random.Uint64())...)
				header.Size, header.ModTime = int64(len(content)), header.ModTime.Add(24*time.Hour)
			}
			err = w.WriteHeader(header)
			if _, writeErr := w.Write(content); err != nil || writeErr != nil {
				return nil, errors.Join(err, writeErr)
			}
		}
		err = w.Close()
		archive = next.Bytes()
		return archive, err
	}
}

const rowsChanged = 50

// sqlSeries is rows of SQL, of which some are added and some dropped each night, anywhere.
func sqlSeries(count int, random *rand.Rand) series {
	var table [][]byte
	row := func() []byte {
		return fmt.Appendf(nil, "INSERT INTO orders VALUES (%d, 'customer%05d', '2026-%02d-%02d', %d.%02d, '%s');\n", random.IntN(1e8),
			random.IntN(1e5), 1+random.IntN(12), 1+random.IntN(28), random.IntN(1000), random.IntN(100),
			[]string{"shipped", "pending", "returned"}[random.IntN(3)])
	}
	return func() ([]byte, error) {
		for range min(len(table), rowsChanged) {
			table = slices.Insert(table, random.IntN(len(table)), row())
			at := random.IntN(len(table))
			table = slices.Delete(table, at, at+1)
		}
		for len(table) < count {
			table = append(table, row())
		}
		return slices.Concat(table...), nil
	}
}

// dumpSeries is the same changes to a database, as sqlite3 dumps it.
func dumpSeries(database string, count int) series {
	change := fmt.Sprintf(`create table orders(id integer primary key, customer text, price real);
		insert into orders select value * 1000, 'customer' || abs(random() %% 100000), abs(random() %% 100000) / 100.0 from generate_series(1, %d);`, count)
	return func() ([]byte, error) {
		err := run("sqlite3", database, change)
		change = fmt.Sprintf(`delete from orders where id in (select abs(random() %% %d) * 1000 from generate_series(1, %d));
			insert or ignore into orders select abs(random() %% %[1]d000), 'new', 1.5 from generate_series(1, %[2]d);`, count, rowsChanged)
		dump, dumpErr := exec.Command("sqlite3", database, ".dump").Output()
		return dump, errors.Join(err, dumpErr)
	}
}

const meanNights = 12

// measureNights writes each night as a new file, and also gives it to restic.
func (c *config) measureNights(ctx context.Context, data dataset) error {
	random, count := rand.New(rand.NewPCG(1, 2)), c.sizeMiB*1_000_000/512
	fmt.Printf("| | First night, MB | Nights 2 to %d, MB | restic | Night %d, MB | restic | Read, against the first | Last alone after gc, against a fresh copy |\n",
		min(c.nights, meanNights), c.nights)
	fmt.Println("|---|--:|--:|--:|--:|--:|--:|--:|")
	for _, s := range []struct {
		name string
		next series
	}{
		{"A tar of the tree", tarSeries(data, random)}, {"Rows of SQL", sqlSeries(count, random)},
		{"A dump by sqlite3", dumpSeries(filepath.Join(c.dir, "db"), count)},
	} {
		n := &nightRun{trial: trial{filesystem: c.newFilesystem(rdcfsName)}, repository: &filesystem{backing: filepath.Join(c.dir, "restic")}}
		err := n.with(func() error { return n.run(ctx, s.name, s.next, max(c.nights, 2)) })
		if err := errors.Join(err, os.RemoveAll(n.repository.backing)); err != nil {
			return err
		}
	}
	return nil
}

type nightRun struct {
	trial
	repository *filesystem
}

func (n *nightRun) size(f *filesystem) (megabytes float64) {
	n.do(func() error {
		size, err := f.backingSize()
		megabytes = float64(size) / 1e6
		return err
	})
	return megabytes
}

func (n *nightRun) readSpeed(night int, content []byte) float64 {
	var speeds []float64
	n.record = func(_ row, speed float64) { speeds = append(speeds, speed) }
	f := largeFile{unit: content, size: int64(len(content))}
	for range 5 {
		n.do(n.remount)
		n.rate(rowRead, float64(f.size), func() error { return f.expectIn(n.path(fmt.Sprint(night)), f.size) })
	}
	if n.err != nil {
		return 0
	}
	return median(speeds)
}

func (n *nightRun) run(ctx context.Context, name string, next series, nights int) error {
	n.do(func() error { return n.repository.restic(nil, "init") })
	// Each is the size after that night. Between the nights that count, restic gets none.
	ours, theirs := []float64{n.size(n.filesystem)}, []float64{0}
	var first, content []byte
	for night := 1; night <= nights && n.err == nil; night++ {
		n.do(func() (err error) {
			if content, err = next(); night == 1 {
				first = content
			}
			return errors.Join(err, ctx.Err(), os.WriteFile(n.path(fmt.Sprint(night)), content, 0o644))
		})
		n.do(n.remount)
		if night <= meanNights || night >= nights-1 {
			n.do(func() error { return n.repository.restic(bytes.NewReader(content), "backup", "--stdin") })
		}
		ours, theirs = append(ours, n.size(n.filesystem)), append(theirs, n.size(n.repository))
	}
	speed := n.readSpeed(nights, content) / n.readSpeed(1, first)
	for night := 1; night < nights; night++ {
		n.do(func() error { return os.Remove(n.path(fmt.Sprint(night))) })
	}
	n.do(func() error { return n.rdcfs("gc", n.point) })
	n.do(n.remount)
	left := n.size(n.filesystem) - ours[0]
	if n.readSpeed(nights, content); n.err != nil {
		return n.err
	}
	mean := func(sizes []float64) float64 {
		last := min(nights, meanNights)
		return (sizes[last] - sizes[1]) / float64(last-1)
	}
	fresh := (ours[1] - ours[0]) * float64(len(content)) / float64(len(first))
	fmt.Printf("| %s | %.1f | %.2f | %.2f | %.2f | %.2f | %.2fx | %.2fx |\n", name, ours[1]-ours[0], mean(ours), mean(theirs),
		ours[nights]-ours[nights-1], theirs[nights]-theirs[nights-1], speed, left/fresh)
	return nil
}
