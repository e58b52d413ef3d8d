// Package metrics serves a mounted volume's figures to Prometheus.
package metrics

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/rdcfs/rdcfs/blockstore"
	"github.com/rdcfs/rdcfs/codec"
	"github.com/rdcfs/rdcfs/fs/internal/volume"
)

// Server is a running endpoint.
type Server struct {
	http      http.Server
	latencies *prometheus.HistogramVec
}

// Start serves /metrics on a TCP address.
func Start(address string, v *volume.Volume, log *slog.Logger) (*Server, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("metrics: %w", err)
	}
	s := &Server{latencies: prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name:    "rdcfs_operation_duration_seconds",
		Help:    "Time taken to answer the kernel's requests.",
		Buckets: prometheus.ExponentialBuckets(4e-6, 4, 11),
	}, []string{"operation"})}
	registry := prometheus.NewRegistry()
	registry.MustRegister(s.latencies, storeCollector{v},
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	s.http.Handler, s.http.ReadHeaderTimeout = mux, 10*time.Second
	go func() {
		if err := s.http.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			log.Error("the metrics endpoint stopped", "error", err)
		}
	}()
	return s, nil
}

// Observe counts one request.
func (s *Server) Observe(op string, took time.Duration) {
	s.latencies.WithLabelValues(op).Observe(took.Seconds())
}

// Close stops the endpoint.
func (s *Server) Close() error { return s.http.Close() }

// printable keeps what a server has said from driving the terminal of whoever reads the metrics.
func printable(message string) string {
	var text strings.Builder
	for _, r := range strings.ToValidUTF8(message, "?") {
		// The format itself escapes a newline.
		if r != '\n' && (unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r)) {
			text.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		} else {
			text.WriteRune(r)
		}
	}
	return text.String()
}

type storeCollector struct{ v *volume.Volume }

// Describe sends nothing, which lets Collect choose its metrics as it goes.
func (storeCollector) Describe(chan<- *prometheus.Desc) {}

func (c storeCollector) Collect(out chan<- prometheus.Metric) {
	send := func(kind prometheus.ValueType, name, help string, value int64, labels prometheus.Labels) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("rdcfs_"+name, help, nil, labels), kind, float64(value))
	}
	const gauge, counter = prometheus.GaugeValue, prometheus.CounterValue
	stats := c.v.Store().Stats()
	send(gauge, "live_bytes", "Stored bytes of the blocks in use.", stats.LiveBytes, nil)
	send(gauge, "garbage_bytes", "Stored bytes that await compaction.", stats.GarbageBytes, nil)
	send(gauge, "metadata_bytes", "Size of the index and the journal.", stats.MetadataBytes, nil)
	send(gauge, "parity_bytes", "Size of the parity.", stats.ParityBytes, nil)
	send(gauge, "available_bytes", "Room for more stored bytes.", c.v.Store().Available(), nil)
	send(counter, "shared_blocks_total", "Written blocks that were stored already.", int64(stats.SharedBlocks), nil)
	send(counter, "checksum_errors_total", "Reads of damaged blocks that could not be healed.", int64(stats.ChecksumErrors), nil)
	send(counter, "healed_pages_total", "Damaged pages of 4 KiB that have been healed.", int64(stats.HealedPages), nil)
	send(counter, "cache_hits_total", "Index pages found in memory.", int64(stats.CacheHits), nil)
	send(counter, "cache_misses_total", "Index pages read from badger.", int64(stats.CacheMisses), nil)
	remote := c.v.Store().RemoteStatus()
	send(counter, "remote_requests_total", "Requests to remotes, each try on its own.", remote.Requests, nil)
	send(counter, "remote_uploaded_bytes_total", "Bytes sent to remotes.", remote.UploadedBytes, nil)
	send(counter, "remote_downloaded_bytes_total", "Bytes fetched from remotes.", remote.DownloadedBytes, nil)
	if remote.Remote != "" {
		var behind time.Duration
		if !remote.BehindSince.IsZero() {
			behind = time.Since(remote.BehindSince)
		}
		send(gauge, "remote_behind_bytes", "Stored bytes that the remote lacks.", remote.BehindBytes, nil)
		send(gauge, "remote_behind_seconds", "Age of the oldest change that the remote lacks.", int64(math.Ceil(behind.Seconds())), nil)
		send(gauge, "remote_pushed_timestamp_seconds", "The moment that the remote holds.", max(remote.Pushed.Unix(), 0), nil)
		send(gauge, "remote_last_error", "1 if the last push failed.", int64(min(len(remote.LastError), 1)),
			prometheus.Labels{"error": printable(remote.LastError)})
	}
	for direction, byCodec := range map[string]map[codec.Codec]blockstore.Traffic{"write": stats.Written, "read": stats.Read} {
		for _, used := range codec.All() {
			labels := prometheus.Labels{"codec": used.String(), "direction": direction}
			send(counter, "plain_bytes_total", "Bytes of blocks before coding.", byCodec[used].PlainBytes, labels)
			send(counter, "stored_bytes_total", "Bytes of blocks after coding.", byCodec[used].StoredBytes, labels)
		}
	}
}
