package integration

// A child of the tests closes their open files as it starts, and closing writes
// a file back. So a file whose pages must stay in the kernel is another process's.

import (
	"errors"
	"flag"
	"io"
	"os"
	"os/exec"
	"strings"

	"golang.org/x/sys/unix"
)

var writerJob = flag.String("writer", "", "run no tests, but write a file for one, given as `how:path`")

const scatteredPages, scatterStride = 600, 2 * blockSize

func scatteredPage(i int) []byte { return noise(uint64(i), pageSize) }

// scattered is a file whose pages the kernel must send one by one.
func scattered() []byte {
	data := make([]byte, scatteredPages*scatterStride)
	for i := range scatteredPages {
		copy(data[i*scatterStride:], scatteredPage(i))
	}
	return data
}

// scatter writes that file's pages.
func scatter(file *os.File) error {
	err := file.Truncate(scatteredPages * scatterStride)
	for i := 0; i < scatteredPages && err == nil; i++ {
		_, err = file.WriteAt(scatteredPage(i), int64(i*scatterStride))
	}
	return err
}

// runWriter writes a file, says so, and ends when its standard input does.
func runWriter(job string) {
	how, path, _ := strings.Cut(job, ":")
	file := value(os.Create(path))
	var mapping []byte
	if strings.HasPrefix(how, "mapped") {
		value(0, file.Truncate(scatteredPages*scatterStride))
		mapping = value(unix.Mmap(int(file.Fd()), 0, scatteredPages*scatterStride, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))
		value(0, errors.Join(unix.Madvise(mapping, unix.MADV_RANDOM), file.Close()))
	}
	pass := func() {
		if mapping == nil {
			value(0, scatter(file))
		}
		for i := 0; i*scatterStride < len(mapping); i++ {
			copy(mapping[i*scatterStride:], scatteredPage(i))
		}
	}
	if pass(); how == "appending steadily" {
		pass = func() { value(file.Write(scatteredPage(0))) }
		value(file.Seek(0, io.SeekEnd))
	}
	value(os.Stdout.WriteString("!"))
	go func() {
		for strings.HasSuffix(how, "steadily") {
			pass()
		}
	}()
	value(io.Copy(io.Discard, os.Stdin))
	os.Exit(0)
}

// startWriter returns when another process has written a scattered file. It
// keeps that open, or mapped and closed, until exit is called.
func (v *volume) startWriter(how, name string) (exit func()) {
	v.t.Helper()
	writer := exec.Command(value(os.Executable()), "-writer", how+":"+v.path(name))
	input, output := value(writer.StdinPipe()), value(writer.StdoutPipe())
	writer.Stderr = os.Stderr
	must(v.t, writer.Start())
	exit = func() {
		if writer.ProcessState == nil {
			must(v.t, errors.Join(input.Close(), writer.Wait()))
		}
	}
	v.t.Cleanup(func() {
		if v.t.Failed() && v.daemon != nil {
			v.kill() // the writer may be waiting for it
		}
		exit()
	})
	_, err := output.Read(make([]byte, 1))
	must(v.t, err)
	return exit
}
