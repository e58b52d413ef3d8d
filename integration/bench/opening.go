package main

import (
	"archive/tar"
	"bufio"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// measureOpening fills the volume by import, which is quicker, and times what depends on its size alone.
func (s *scaleRun) measureOpening(program string) error {
	const runs = 5
	s.do(s.unmount)
	s.do(func() error { return s.importFiles(program) })
	s.do(s.mount)
	s.do(func() error { return s.large.writeInCalls(s.path("large"), 0, miB) })
	var mounts, unmounts, recoveries []float64
	timeInto := func(all *[]float64, work func() error) {
		start := time.Now()
		s.do(work)
		*all = append(*all, float64(time.Since(start).Microseconds())/1000)
	}
	for run := range runs {
		// Enough changes for the index to be open for writing, and for a tail of the journal beyond it.
		again := largeFile{unit: s.large.unit, size: min(s.large.size, 1024*miB)}
		s.do(func() error { return again.writeInCalls(s.path(fmt.Sprint("again", run)), 0, miB) })
		s.do(s.killDaemon)
		timeInto(&recoveries, s.mount)
		s.do(func() error { return s.checkFile(0, s.fileName(0)) })
	}
	for run := range runs {
		s.do(func() error { return s.createFile(run, s.fileName(run)) })
		timeInto(&unmounts, s.unmount)
		timeInto(&mounts, s.mount)
	}
	s.note("Mount, ms", median(mounts))
	s.note("Unmount after a small change, ms", median(unmounts))
	s.note("Mount after a crash, ms", median(recoveries))
	s.measureRandomReads()
	return s.err
}

func (s *scaleRun) killDaemon() error {
	daemon := s.findDaemon()
	id, err := strconv.Atoi(filepath.Base(daemon))
	if err == nil {
		err = syscall.Kill(id, syscall.SIGKILL)
	}
	for err == nil && s.findDaemon() == daemon {
		time.Sleep(time.Millisecond)
	}
	time.Sleep(100 * time.Millisecond) // for its memory to be given back
	return err
}

func (s *scaleRun) importFiles(program string) error {
	archive, feed := io.Pipe()
	go func() {
		buffered := bufio.NewWriterSize(feed, miB)
		w := tar.NewWriter(buffered)
		err := s.eachFile(func(n int, path string) error {
			content := s.fileContent(n)
			err := w.WriteHeader(&tar.Header{Name: strings.TrimPrefix(path, s.point+"/"), Mode: 0o644, Size: int64(len(content))})
			if err == nil {
				_, err = w.Write(content)
			}
			return err
		})
		feed.CloseWithError(errors.Join(err, w.Close(), buffered.Flush()))
	}()
	cmd := exec.Command(program, "import", s.backing, "-", "/")
	cmd.Stdin = archive
	text, err := cmd.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("import: %w: %.1000s", err, text)
	}
	return errors.Join(err, archive.Close())
}
