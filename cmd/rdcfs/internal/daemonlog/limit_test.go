package daemonlog

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestEachMessageHasABudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var text strings.Builder
		log := limited(slog.NewTextHandler(&text, nil))
		for range 1000 {
			log.Warn("flood", "name", strings.Repeat("x", 1<<16))
		}
		log.Warn("another")
		if lines := strings.Count(text.String(), "\n"); lines != burst+1 || text.Len() > 1<<20 {
			t.Errorf("the log has %d lines, of %d bytes", lines, text.Len())
		}
		time.Sleep(refillTime)
		if log.Warn("flood"); !strings.HasSuffix(text.String(), "msg=flood similar_dropped=900\n") {
			t.Error("the log does not say what it dropped")
		}
	})
}
