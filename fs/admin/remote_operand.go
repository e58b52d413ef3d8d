package admin

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/rdcfs/rdcfs/blockstore"
)

// meansNoRemote reports whether a value is a way to say that there is none.
func meansNoRemote(typed string) bool {
	return slices.Contains([]string{"none", "off", "no", "false", "null", "nil", "disabled"}, plainText(typed))
}

var (
	// As in scp and rsync, a colon before the first slash ends a host. One within a time of day does not.
	hostAndPath  = regexp.MustCompile(`^[^/]*:|^\\\\`)
	userAtHost   = regexp.MustCompile(`^[\w.-]+@[a-zA-Z][\w.-]*:`)
	timeOfDay    = regexp.MustCompile(`\d\d(?::[0-5]\d)+(\D|$)`)
	bucketInTool = regexp.MustCompile(`^(?i:b2|gs|gcs|r2|wasabi|minio|swift|azure):([a-z0-9][a-z0-9.-]+)(?:[:/]+([\w./-]*))?$`)
)

// parseRemote is blockstore.CheckRemote for a place that is to be written to, where
// a slip would make a local directory, and pass for a copy elsewhere.
// It does not repeat what may hold a secret.
func parseRemote(typed string) (string, error) {
	const asDirectory = "for a local directory of that name, put ./ before it"
	address, err := blockstore.CheckRemote(typed)
	switch inTool := bucketInTool.FindStringSubmatch(typed); {
	case err != nil || isAddress(typed):
		return address, err
	case meansNoRemote(typed) || slices.Contains([]string{"on", "yes", "true"}, plainText(typed)):
		return "", fmt.Errorf("%q names no place: give a directory or an s3:// address; %s", typed, asDirectory)
	case inTool != nil:
		return "", fmt.Errorf("that is another tool's address: write 's3://%s?endpoint=URL', with the URL of the service's S3 interface; %s",
			strings.TrimSuffix(inTool[1]+"/"+inTool[2], "/"), asDirectory)
	case hostAndPath.MatchString(timeOfDay.ReplaceAllString(typed, "$1")):
		return "", fmt.Errorf("that looks like another tool's address: for a directory on another machine, mount it, as with sshfs or NFS, "+
			"and name it there; for a bucket, write s3://BUCKET/PREFIX; %s", asDirectory)
	}
	return address, nil
}

// refuseOtherMachine is for a directory that is about to be made. A mere colon may be meant there, so it refuses less than parseRemote.
func refuseOtherMachine(typed string) error {
	if _, err := os.Lstat(typed); err == nil || !userAtHost.MatchString(typed) && !bucketInTool.MatchString(typed) {
		return nil
	}
	return errors.New("that looks like another tool's address, and only a directory will do here: for one of that name, put ./ before it")
}
