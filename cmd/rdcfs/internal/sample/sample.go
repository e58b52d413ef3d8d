// Package sample estimates what each codec would make of some files.
package sample

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/admin"
)

const sampleBlocks = 1024

// Report is an estimate for all the files, made from a sample of their blocks.
type Report struct {
	Files        int64      `json:"files"`
	LogicalBytes int64      `json:"logical_bytes"`
	SampledBytes int64      `json:"sampled_bytes"`
	Codecs       []Estimate `json:"codecs"`

	dataBytes int64 // LogicalBytes without the holes
}

// Estimate is one codec's part of a Report.
type Estimate struct {
	Codec       codec.Codec `json:"codec"`
	Ratio       float64     `json:"ratio"`
	StoredBytes int64       `json:"stored_bytes"`
	EncodeSpeed float64     `json:"encode_bytes_per_second"`
	DecodeSpeed float64     `json:"decode_bytes_per_second"`
}

type pick struct {
	path string
	extent
}

// reservoir keeps every block of a stream of files with the same probability,
// without visiting the blocks that it passes over (Li's Algorithm L).
type reservoir struct {
	picks     []pick
	random    *rand.Rand
	threshold float64
	skip      float64 // blocks before the next one that is kept
}

func (r *reservoir) add(path string, data extent) {
	blocks := math.Ceil(float64(data.length) / codec.BlockSize)
	for ; r.skip < blocks; r.skip++ {
		start := int64(r.skip) * codec.BlockSize
		p := pick{path, extent{data.offset + start, min(data.length-start, codec.BlockSize)}}
		if len(r.picks) < sampleBlocks {
			r.picks = append(r.picks, p)
		} else {
			r.picks[r.random.IntN(sampleBlocks)] = p
		}
		if len(r.picks) == sampleBlocks {
			r.threshold *= math.Pow(1-r.random.Float64(), 1.0/sampleBlocks)
			r.skip += math.Floor(math.Log(1-r.random.Float64()) / math.Log1p(-r.threshold))
		}
	}
	r.skip -= blocks
}

// Analyze samples the regular files at a path, and leaves out their holes. The same files give the same sample.
func Analyze(ctx context.Context, path string, w admin.Watcher) (Report, error) {
	root, err := filepath.EvalSymlinks(path)
	if err != nil {
		return Report{}, err
	}
	var report Report
	picks, err := report.walk(ctx, root, w)
	if err != nil {
		return report, err
	}
	var blocks [][]byte
	unreadable := map[string]bool{}
	for _, p := range picks {
		block, err := readBlock(p)
		if err != nil && !unreadable[p.path] {
			unreadable[p.path] = true
			w.Notice(admin.Notice{Path: p.path, Message: "skipped: " + reason(err)})
		}
		if err := ctx.Err(); err != nil {
			return report, err
		}
		report.SampledBytes += int64(len(block))
		// A volume stores no zeros at the end of a block.
		blocks = append(blocks, bytes.TrimRight(block, "\x00"))
	}
	if report.SampledBytes == 0 {
		return report, fmt.Errorf("%s holds no data that can be read", path)
	}
	for _, c := range codec.All() {
		estimate, err := report.try(ctx, c, blocks)
		if err != nil {
			return report, err
		}
		report.Codecs = append(report.Codecs, estimate)
	}
	return report, nil
}

func (report *Report) walk(ctx context.Context, root string, w admin.Watcher) ([]pick, error) {
	r := reservoir{random: rand.New(rand.NewPCG(1, 1)), threshold: 1}
	shown := time.Now()
	err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		var info fs.FileInfo
		if err == nil && entry.Type().IsRegular() {
			info, err = entry.Info()
		}
		if err != nil {
			w.Notice(admin.Notice{Path: path, Message: "skipped: " + reason(err)})
		} else if info != nil {
			report.Files++
			report.LogicalBytes += min(info.Size(), math.MaxInt64-report.LogicalBytes)
			for data := range extentsOf(path, info) {
				report.dataBytes += min(data.length, math.MaxInt64-report.dataBytes)
				r.add(path, data)
			}
		}
		if w.Progress != nil && time.Since(shown) > 100*time.Millisecond {
			w.Progress(admin.Progress{Files: report.Files, Bytes: report.LogicalBytes})
			shown = time.Now()
		}
		return ctx.Err()
	})
	slices.SortFunc(r.picks, func(a, b pick) int { return cmp.Or(cmp.Compare(a.path, b.path), cmp.Compare(a.offset, b.offset)) })
	return r.picks, err
}

func reason(err error) string { return cmp.Or(errors.Unwrap(err), err).Error() }

func readBlock(p pick) ([]byte, error) {
	file, err := os.Open(p.path)
	if err != nil {
		return nil, err
	}
	block, err := io.ReadAll(io.NewSectionReader(file, p.offset, p.length))
	return block, cmp.Or(err, file.Close())
}

func (report *Report) try(ctx context.Context, c codec.Codec, blocks [][]byte) (Estimate, error) {
	coded, plain := make([]byte, codec.BlockSize), make([]byte, codec.BlockSize)
	var stored int
	encoding, decoding := time.Nanosecond, time.Nanosecond
	for _, block := range blocks {
		start := time.Now()
		used, n, err := c.Encode(coded, block)
		encoded := time.Now()
		if err == nil && n != 0 {
			_, err = used.Decode(plain, coded, n)
		}
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return Estimate{}, err
		}
		stored, encoding, decoding = stored+max(n, -n), encoding+encoded.Sub(start), decoding+time.Since(encoded)
	}
	sampled := float64(report.SampledBytes)
	ratio := float64(stored) / sampled
	return Estimate{
		Codec: c, Ratio: ratio, StoredBytes: int64(ratio * float64(report.dataBytes)),
		EncodeSpeed: sampled / encoding.Seconds(), DecodeSpeed: sampled / decoding.Seconds(),
	}, nil
}
