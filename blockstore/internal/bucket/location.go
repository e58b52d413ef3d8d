package bucket

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"unicode/utf8"

	"gopkg.in/ini.v1"
)

// Location is a directory, or else a prefix in a bucket.
type Location struct {
	Dir string

	Bucket, Prefix   string
	Endpoint, Region string
	InstanceRole     bool
}

var (
	scheme     = regexp.MustCompile(`^(?i)([a-z][a-z0-9+]*://|s3:)`)
	bucketName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{1,61}[A-Za-z0-9]$`)
)

// IsURL reports whether text is meant as an address rather than as a directory.
func IsURL(text string) bool { return scheme.MatchString(text) }

const form = "write s3://BUCKET/PREFIX, with ?endpoint=URL&region=NAME if need be, or name a directory"

// Parse never repeats text in an error, since someone may have put a secret there.
func Parse(text string) (l Location, err error) {
	if text == "" {
		return l, errors.New("the remote is empty: " + form)
	} else if !IsURL(text) {
		l.Dir, err = filepath.Abs(text)
		return l, err
	}
	u, err := url.Parse(text)
	var query url.Values
	if err == nil {
		query, err = url.ParseQuery(u.RawQuery)
	}
	if err == nil && u.User != nil {
		return l, errSecretInURL
	} else if err != nil || u.Scheme != "s3" || !bucketName.MatchString(u.Host) || u.Fragment != "" {
		return l, errors.New("that is not a remote: " + form)
	}
	l.Bucket, l.Prefix = u.Host, strings.Trim(u.Path, "/")
	if !utf8.ValidString(l.Prefix) {
		return l, errors.New("a remote's prefix must be UTF-8, as S3 demands")
	}
	for _, part := range strings.Split(l.Prefix, "/") {
		if l.Prefix != "" && (part == "" || part == "." || part == "..") {
			return l, errors.New("a remote's prefix cannot have an empty part, . or ..: " + form)
		}
	}
	for key := range query {
		switch value := query.Get(key); {
		case key == "endpoint":
			// An empty one must not send the data to Amazon.
			if _, err := parseEndpoint(value); err != nil {
				return l, err
			}
			l.Endpoint = value
		case key == "region":
			l.Region = value
		case key == "auth" && value == "instance":
			l.InstanceRole = true
		default:
			return l, fmt.Errorf("a remote takes endpoint, region and auth=instance, and not this %q", key)
		}
	}
	return l, nil
}

var errSecretInURL = errors.New("a remote's address cannot hold credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")

func parseEndpoint(text string) (*url.URL, error) {
	if !strings.Contains(text, "://") {
		text = "https://" + text
	}
	u, err := url.Parse(text)
	if err == nil && u.User != nil {
		return nil, errSecretInURL
	} else if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || strings.Trim(u.Path, "/")+u.RawQuery+u.Fragment != "" {
		return nil, errors.New("the endpoint must be like https://HOST or http://HOST:PORT")
	}
	return u, nil
}

// Access is what a location leaves to its user's environment.
type Access struct {
	KeyID, Secret, Token string
	Endpoint, Region     string
}

// AccessFromEnvironment reads the AWS_* variables, and then the files in .aws of
// a home directory, unless that is empty. It runs no program, and asks no server.
func AccessFromEnvironment(home string) Access {
	a := Access{
		KeyID: os.Getenv("AWS_ACCESS_KEY_ID"), Secret: os.Getenv("AWS_SECRET_ACCESS_KEY"), Token: os.Getenv("AWS_SESSION_TOKEN"),
		Endpoint: cmp.Or(os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL")),
		Region:   cmp.Or(os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")),
	}
	profile := cmp.Or(os.Getenv("AWS_PROFILE"), "default")
	for _, file := range []struct{ variable, name, section string }{
		{"AWS_SHARED_CREDENTIALS_FILE", "credentials", profile},
		{"AWS_CONFIG_FILE", "config", strings.Replace("profile "+profile, "profile default", "default", 1)},
	} {
		path := os.Getenv(file.variable)
		if path == "" && home != "" {
			path = filepath.Join(home, ".aws", file.name)
		}
		content, err := ini.LoadSources(ini.LoadOptions{AllowNestedValues: true, SpaceBeforeInlineComment: true}, path)
		if err != nil {
			continue
		}
		value := func(key string) string { return content.Section(file.section).Key(key).String() }
		if a.KeyID == "" && a.Secret == "" {
			a.KeyID, a.Secret, a.Token = value("aws_access_key_id"), value("aws_secret_access_key"), value("aws_session_token")
		}
		a.Endpoint, a.Region = cmp.Or(a.Endpoint, value("endpoint_url")), cmp.Or(a.Region, value("region"))
	}
	return a
}

// Connect makes no request.
func (l Location) Connect(access Access) (Backend, error) {
	if l.Dir != "" {
		return &detached{backend: directory(l.Dir)}, nil
	}
	return connectS3(l, access)
}

// Key is the same for the spellings of one location.
func (l Location) Key() string {
	return strings.Join([]string{l.Dir, l.Endpoint, l.Bucket, l.Prefix}, "\n")
}
