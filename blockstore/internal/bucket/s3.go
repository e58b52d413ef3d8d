package bucket

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

type s3 struct {
	core           *minio.Core
	bucket, prefix string
	region         string
}

const amazon = "https://s3.amazonaws.com"

func connectS3(l Location, access Access) (Backend, error) {
	address := cmp.Or(l.Endpoint, access.Endpoint, amazon)
	endpoint, err := parseEndpoint(address)
	if err != nil {
		return nil, err
	}
	b := &s3{bucket: l.Bucket, prefix: strings.TrimPrefix(l.Prefix+"/", "/"), region: cmp.Or(l.Region, access.Region)}
	if address != amazon { // which is asked for the bucket's region
		b.region = cmp.Or(b.region, "us-east-1")
	}
	creds := credentials.NewStaticV4(access.KeyID, access.Secret, access.Token)
	if l.InstanceRole {
		creds = credentials.NewIAM("")
	} else if access.KeyID == "" || access.Secret == "" {
		return nil, fmt.Errorf("%w: there are no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put them in ~/.aws/credentials",
			ErrRefused)
	}
	transport, err := minio.DefaultTransport(endpoint.Scheme == "https")
	if err != nil {
		return nil, err
	}
	transport.DialContext = (&net.Dialer{Timeout: shortSilence}).DialContext
	b.core, err = minio.NewCore(endpoint.Host, &minio.Options{
		Creds: creds, Secure: endpoint.Scheme == "https", Region: b.region, Transport: answers{transport}, MaxRetries: 1,
	})
	return b, err
}

// answers watches what a server says before the client reads it.
type answers struct{ http.RoundTripper }

// errPlainNotFound may pass. The client would take it for a missing object or bucket.
var errPlainNotFound = errors.New("the answer is a 404 that does not come from S3, as a proxy gives")

func (a answers) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := a.RoundTripper.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	noteProgress(request.Context())
	var body io.Reader = progressReader{request.Context(), response.Body}
	if response.StatusCode == http.StatusNotFound {
		var answer minio.ErrorResponse
		text, err := io.ReadAll(io.LimitReader(body, 1<<20))
		if err == nil && (xml.Unmarshal(text, &answer) != nil || answer.Code == "") {
			err = errPlainNotFound
		}
		if err != nil {
			return nil, errors.Join(err, response.Body.Close())
		}
		body = bytes.NewReader(text)
	}
	response.Body = struct {
		io.Reader
		io.Closer
	}{body, response.Body}
	return response, nil
}

// explainS3 leaves as they are the errors that may pass.
func explainS3(err error) error {
	var answer minio.ErrorResponse
	if !errors.As(err, &answer) {
		return err
	}
	switch status := answer.StatusCode; {
	case answer.Code == minio.NoSuchBucket:
		return ErrNoBucket
	case answer.Code == minio.NoSuchKey:
		return ErrNoObject
	case status == http.StatusPreconditionFailed:
		return ErrExists
	case status == http.StatusNotImplemented:
		return ErrUnconditional
	case status == http.StatusInsufficientStorage: // it stays full until something is deleted
	case status < 300, status >= 500, status == http.StatusRequestTimeout, status == http.StatusConflict, status == http.StatusTooManyRequests,
		answer.Code == "BadDigest", answer.Code == "IncompleteBody", answer.Code == "RequestTimeout":
		return fmt.Errorf("the server says %d: %w", status, err)
	}
	return fmt.Errorf("%w by the server: %s: %s", ErrRefused, answer.Code, answer.Message)
}

func (b *s3) Make(ctx context.Context) error {
	err := b.core.MakeBucket(ctx, b.bucket, minio.MakeBucketOptions{Region: b.region})
	if minio.ToErrorResponse(err).Code == minio.BucketAlreadyOwnedByYou {
		return nil
	}
	return explainS3(err)
}

func (b *s3) Put(ctx context.Context, name string, upload Upload) error {
	// Content-MD5 is the one checksum that every server takes, and that object lock needs.
	opts := minio.PutObjectOptions{DisableContentSha256: true}
	if upload.OnlyIfAbsent {
		opts.SetMatchETagExcept("*")
	}
	_, err := b.core.PutObject(ctx, b.bucket, b.prefix+name, upload.Body, upload.Size, base64.StdEncoding.EncodeToString(upload.MD5[:]), "", opts)
	return explainS3(err)
}

func (b *s3) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	var opts minio.GetObjectOptions
	if err := opts.SetRange(offset, offset+int64(len(buf))-1); err != nil {
		return 0, err
	}
	body, info, header, err := b.core.GetObject(ctx, b.bucket, b.prefix+name, opts)
	if minio.ToErrorResponse(err).StatusCode == http.StatusRequestedRangeNotSatisfiable {
		return 0, nil
	} else if err != nil {
		return 0, explainS3(err)
	}
	defer body.Close() //nolint:errcheck // all that was wanted has been read
	if offset > 0 && header.Get("Content-Range") == "" {
		return 0, fmt.Errorf("%w: the server does not serve parts of objects", ErrRefused)
	}
	if info.Size >= 0 && info.Size < int64(len(buf)) {
		buf = buf[:info.Size]
	}
	return io.ReadFull(body, buf)
}

func (b *s3) List(ctx context.Context, prefix, after string) (page []Object, err error) {
	opts := minio.ListObjectsOptions{Prefix: b.prefix + prefix, Recursive: true, MaxKeys: pageSize}
	if after != "" {
		opts.StartAfter = b.prefix + after
	}
	for object := range b.core.ListObjectsIter(ctx, b.bucket, opts) {
		if object.Err != nil {
			return nil, explainS3(object.Err)
		}
		// Some servers list folders, and some ignore where to start.
		if name, ours := strings.CutPrefix(object.Key, b.prefix); ours && name > after && !strings.HasSuffix(name, "/") {
			page = append(page, Object{Name: name, Size: object.Size, Time: object.LastModified, MD5: strings.Trim(object.ETag, `"`)})
		}
		if len(page) == pageSize {
			break
		}
	}
	return page, ctx.Err() // which ends the listing without a word
}

func (b *s3) Delete(ctx context.Context, name string) error {
	if err := explainS3(b.core.RemoveObject(ctx, b.bucket, b.prefix+name, minio.RemoveObjectOptions{})); !errors.Is(err, ErrNoObject) {
		return err
	}
	return nil
}
