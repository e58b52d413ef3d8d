package main

import (
	"encoding/binary"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rdcfs/rdcfs/fs/admin"
)

// unreadZone returns $TZ if local time has fallen back to UTC for want of that zone.
func unreadZone() string {
	if zone := strings.TrimPrefix(os.Getenv("TZ"), ":"); zone != "UTC" && time.Local.String() == "UTC" {
		return zone
	}
	return ""
}

// followPOSIXZone makes local time follow a $TZ such as JST-9, which Go takes only for the name of a file.
func followPOSIXZone() {
	rule := unreadZone()
	if rule == "" {
		return
	}
	// Go does read such a rule at the end of a zone's file, where it governs all times after the listed ones.
	const placeholder = "?"
	var counts []byte
	for _, count := range []uint32{0, 0, 0, 0, 1, uint32(len(placeholder)) + 1} { // no transitions, and one zone
		counts = binary.BigEndian.AppendUint32(counts, count)
	}
	section := slices.Concat([]byte("TZif2"), make([]byte, 15), counts, make([]byte, 6), []byte(placeholder+"\x00"))
	zone, err := time.LoadLocationFromTZData(rule, slices.Concat(section, section, []byte("\n"+rule+"\n")))
	if err != nil {
		return
	}
	if name, _ := time.Now().In(zone).Zone(); name != placeholder {
		time.Local = zone
	}
}

// warnOfUnreadZone is for commands that decide something by local time.
func warnOfUnreadZone(cmd *cobra.Command) {
	if zone := unreadZone(); zone != "" {
		noticeTo(cmd)(admin.Notice{Path: "TZ=" + zone, Message: "warning: this system has no such time zone, so UTC is used"})
	}
}
