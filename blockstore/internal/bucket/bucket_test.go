package bucket

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/time/rate"

	"github.com/rdcfs/rdcfs/blockstore/internal/bucket/buckettest"
)

func expect(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func connect(t *testing.T, address string) Client {
	location, err := Parse(address)
	expect(t, err, nil)
	backend, err := location.Connect(Access{KeyID: buckettest.KeyID, Secret: buckettest.Secret})
	expect(t, err, nil)
	return Client{Backend: backend, Patience: time.Minute}
}

func list(t *testing.T, c Client, prefix, after string) (objects []Object, names []string) {
	t.Helper()
	for object, err := range c.List(t.Context(), prefix, after) {
		expect(t, err, nil)
		objects, names = append(objects, object), append(names, object.Name)
	}
	return objects, names
}

// suite is what every back end must do, once it has been made.
var suite = map[string]func(*testing.T, context.Context, Client){
	"ranges": func(t *testing.T, ctx context.Context, c Client) {
		expect(t, c.Put(ctx, "a/b/c", []byte("0123456789")), nil)
		for _, r := range []struct {
			offset, size int64
			want         string
		}{{0, 10, "0123456789"}, {0, 1, "0"}, {3, 4, "3456"}, {9, 1, "9"}, {8, 100, "89"}, {10, 1, ""}, {50, 5, ""}} {
			if got, err := c.Get(ctx, "a/b/c", r.offset, make([]byte, r.size)); err != nil || string(got) != r.want {
				t.Errorf("%+v: got %q, %v", r, got, err)
			}
		}
		_, err := c.Get(ctx, "a/b/d", 0, make([]byte, 1))
		expect(t, err, ErrNoObject)
	},
	"conditions": func(t *testing.T, ctx context.Context, c Client) {
		expect(t, c.PutNew(ctx, "once", []byte("first")), nil)
		expect(t, c.PutNew(ctx, "once", []byte("other")), ErrExists)
		objects, names := list(t, c, "", "")
		if len(objects) != 1 || objects[0].Time.IsZero() {
			t.Fatalf("it lists %v", names)
		}
		for content, want := range map[string]bool{"first": true, "other": false, "firs": false} {
			for _, thorough := range []bool{false, true} {
				if held, err := c.Holds(ctx, objects[0], []byte(content), thorough); held != want || err != nil {
					t.Errorf("%s: got %v, %v", content, held, err)
				}
			}
		}
	},
	"deleting": func(t *testing.T, ctx context.Context, c Client) {
		expect(t, errors.Join(c.Put(ctx, "d/gone", []byte("x")), c.Delete(ctx, "d/gone"), c.Delete(ctx, "d/gone")), nil)
		if _, names := list(t, c, "", ""); len(names) > 0 {
			t.Errorf("it lists %v", names)
		}
	},
	"listing": func(t *testing.T, ctx context.Context, c Client) {
		all := []string{"a-b", "a/b", "a0"}
		for i := range pageSize + 3 {
			all = append(all, fmt.Sprintf("many/%d/%04d", i/400, i))
		}
		for _, name := range all {
			if wrapped, ok := c.Backend.(*detached); ok { // a Put of each would take two syncs
				d := wrapped.backend.(directory)
				expect(t, errors.Join(os.MkdirAll(filepath.Dir(d.path(name)), 0o700), os.WriteFile(d.path(name), nil, 0o600)), nil)
			} else {
				expect(t, c.Put(ctx, name, []byte("x")), nil)
			}
		}
		for _, l := range [][2]string{{"", ""}, {"a", "a-b"}, {"many/1", ""}, {"many/", "many/1/05"}, {"none/", ""}} {
			want := slices.DeleteFunc(slices.Clone(all), func(name string) bool { return !strings.HasPrefix(name, l[0]) || name <= l[1] })
			if _, got := list(t, c, l[0], l[1]); !slices.Equal(got, want) {
				t.Errorf("%q lists %d objects, want %d", l, len(got), len(want))
			}
		}
	},
}

func TestBackEnds(t *testing.T) {
	for kind, address := range map[string]func(*testing.T) string{
		"directory": func(t *testing.T) string { return t.TempDir() + "/remote" },
		"s3":        func(t *testing.T) string { return buckettest.New(t).Address },
	} {
		for name, test := range suite {
			t.Run(kind+"/"+name, func(t *testing.T) {
				c := connect(t, address(t))
				_, err := c.Get(t.Context(), "any", 0, make([]byte, 1))
				expect(t, err, ErrNoBucket)
				expect(t, c.Make(t.Context()), nil)
				test(t, t.Context(), c)
			})
		}
	}
}

func TestOnlyWhatMayPassIsTriedAgain(t *testing.T) {
	server := buckettest.New(t)
	c := connect(t, server.Address)
	expect(t, c.Make(t.Context()), nil)
	for status, want := range map[int]error{503: nil, 500: nil, 409: nil, 429: nil, 403: ErrRefused, 507: ErrRefused, 501: ErrUnconditional, 412: ErrExists} {
		var tries atomic.Int64
		server.Behave(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if tries.Add(1) <= 2 {
				buckettest.Refuse(w, status, "Whatever")
			} else {
				next.ServeHTTP(w, r)
			}
		})
		expect(t, c.Put(t.Context(), "name", []byte("x")), want)
	}
	server.Behave(buckettest.Down)
	c.Patience = 0
	expect(t, c.Put(t.Context(), "name", []byte("x")), ErrUnreachable)
}

func TestAnUploadTakesItsBytesFromTheLimit(t *testing.T) {
	const allowance, size = 100 * Burst, 5*Burst + 7
	c := connect(t, t.TempDir())
	c.Limit = rate.NewLimiter(1e-9, allowance)
	content := bytes.Repeat([]byte("x"), size)
	expect(t, c.Put(t.Context(), "name", content), nil)
	if got, err := c.Get(t.Context(), "name", 0, make([]byte, 2*size)); !bytes.Equal(got, content) || int(c.Limit.Tokens()) != allowance-size {
		t.Errorf("%d bytes arrived, and %f of the allowance are left: %v", len(got), c.Limit.Tokens(), err)
	}
}

func TestBadAddressesAreRefusedWithoutBeingRepeated(t *testing.T) {
	for _, address := range []string{
		"", "s3://", "s3:bucket", "s3://key:hunter2@bucket/x", "s3://key:hunter2/x@bucket", "https://hunter2.example/x", "s3://bucket/a/../hunter2",
		"s3://bucket?endpoint=", "s3://bucket?endpoint=http://key:hunter2@127.0.0.1", "s3://bucket?secret=hunter2", "s3://bucket#hunter2",
		"s3://bucket?endpoint=http://127.0.0.1?secret=hunter2",
	} {
		if _, err := Parse(address); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: %v", address, err)
		}
	}
}

func TestVariablesComeBeforeFiles(t *testing.T) {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			t.Setenv(name, "")
		}
	}
	home := t.TempDir()
	expect(t, errors.Join(os.Mkdir(home+"/.aws", 0o700),
		os.WriteFile(home+"/.aws/credentials", []byte("[work]\naws_access_key_id = id\naws_secret_access_key = se#cret\n"), 0o600),
		os.WriteFile(home+"/.aws/config", []byte("[profile work]\nregion = here\n"), 0o600)), nil)
	check := func(home string, want Access) {
		t.Helper()
		if got := AccessFromEnvironment(home); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
	t.Setenv("AWS_PROFILE", "work")
	check(home, Access{KeyID: "id", Secret: "se#cret", Region: "here"})
	check("", Access{})
	t.Setenv("AWS_ACCESS_KEY_ID", "other")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "another")
	check(home, Access{KeyID: "other", Secret: "another", Region: "here"})
}
