// Package s3test runs a real S3 server on 127.0.0.1, behind a proxy that counts, delays and fails.
package s3test

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// Program is the server, which must be in the PATH.
const Program = "versitygw"

// Bucket is there from the start.
const Bucket = "backups"

const keyID, secret = "my-key", "my-secret"

// Server is versitygw and its proxy.
type Server struct {
	*Proxy
	gateway *exec.Cmd
	exited  chan struct{}
}

// Start serves the folders of a directory as buckets.
func Start(dir string) (*Server, error) {
	if err := os.MkdirAll(filepath.Join(dir, Bucket), 0o700); err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	address, log := listener.Addr().String(), new(strings.Builder)
	s := &Server{exited: make(chan struct{}), gateway: exec.Command(Program, "--port", address, "--access", keyID, "--secret", secret,
		"--region", "us-east-1", "--health", "/health", "--keep-alive", "--quiet", "posix", dir)}
	s.gateway.Stderr, s.gateway.SysProcAttr = log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := errors.Join(listener.Close(), s.gateway.Start()); err != nil {
		return nil, err
	}
	go func() {
		_ = s.gateway.Wait() // it ends by being killed
		close(s.exited)
	}()
	for start := time.Now(); time.Since(start) < 2*time.Minute; {
		if response, err := http.Get("http://" + address + "/health"); err == nil && response.Body.Close() == nil {
			s.Proxy = newProxy(address)
			return s, nil
		}
		select {
		case <-s.exited:
			return nil, fmt.Errorf("%s has exited: %s", Program, log)
		case <-time.After(20 * time.Millisecond):
		}
	}
	return nil, errors.Join(errors.New(Program+" does not answer"), s.gateway.Process.Kill())
}

// Stop ends the server and the proxy.
func (s *Server) Stop() {
	_ = s.gateway.Process.Kill() // it may have exited
	<-s.exited
	s.front.CloseClientConnections()
	s.front.Close()
}

// Remote returns the address of a remote, by way of the proxy.
func (s *Server) Remote(prefix string) string {
	return fmt.Sprintf("s3://%s/%s?endpoint=%s", Bucket, prefix, s.Endpoint())
}

// Environment returns the variables that leave a client no other server, credentials or cache.
func (s *Server) Environment(home string) []string {
	return []string{
		"HOME=" + home, "XDG_CACHE_HOME=" + filepath.Join(home, ".cache"), "AWS_ENDPOINT_URL_S3=" + s.Endpoint(), "AWS_REGION=us-east-1",
		"AWS_DEFAULT_REGION=us-east-1", "AWS_ACCESS_KEY_ID=" + keyID, "AWS_SECRET_ACCESS_KEY=" + secret, "AWS_SESSION_TOKEN=",
	}
}
