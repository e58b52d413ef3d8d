package tarfile

import (
	"iter"
	"strings"
)

// Listing is what GNU tar's --listed-incremental says of a directory: a letter,
// a name and a NUL for each file in it, whether the archive holds that file or not.
type Listing struct{ text string }

func (r *Reader) readListing(kind byte, all records) (*Listing, error) {
	if text, ok := all[listingRecord]; ok {
		return &Listing{text}, nil
	} else if kind != kindListedDir {
		return nil, nil
	} else if r.left > maxRecordBytes {
		return nil, errLongListing
	}
	text, err := readText(r.in, r.left)
	r.left = 0
	return &Listing{text}, err
}

// Names yields the files that the directory had.
func (l *Listing) Names() iter.Seq[string] { return l.marked("YND") }

// Renamed yields the earlier names of directories that were renamed since the last archive.
func (l *Listing) Renamed() iter.Seq[string] { return l.marked("R") }

func (l *Listing) marked(letters string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for entry := range strings.SplitSeq(l.text, "\x00") {
			if len(entry) > 1 && strings.Contains(letters, entry[:1]) && !yield(entry[1:]) {
				return
			}
		}
	}
}
