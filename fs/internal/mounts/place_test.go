package mounts

import (
	"strings"
	"testing"
)

var sample = parseTable([]byte(`20 1 8:1 / / rw - ext4 /dev/sda1 rw
21 20 0:50 / /hidden/m rw - fuse.rdcfs /srv/other rw
22 20 0:51 / /hidden rw - tmpfs none rw
23 20 0:52 / /` + strings.Repeat("deep/", 20000) + ` rw - tmpfs none rw
24 20 0:53 / /my\040mnt rw,nosuid - fuse.rdcfs /srv/s rw,allow_other
25 20 0:53 /www /www ro,nosuid shared:1 - fuse.rdcfs /srv/s rw
26 20 8:1 /srv/s /alias rw - ext4 /dev/sda1 rw
27 20 0:54 / /nested rw - fuse.rdcfs /www/inner rw
28 20 0:55 / /snap ro - fuse.rdcfs a@b@/srv/s ro
29 20 0:56 / /auto rw - autofs /etc/auto.misc rw,indirect
31 20 0:58 / /nfs/a rw - nfs4 nas:/export/a rw
32 20 0:58 / /nfs/b rw - nfs4 nas:/export/b rw
30 20 0:57 / / rw - tmpfs none rw
`))

func TestAPathLeadsWhereTheKernelWouldGo(t *testing.T) {
	for path, want := range map[string]struct {
		device, folder string
		readOnly       bool
	}{
		"/etc": {"8:1", "/etc", false}, "/hidden/m/f": {"0:51", "/m/f", false}, "/my mnt": {"0:53", "/", false},
		"/www": {"0:53", "/www", true}, "/www/a": {"0:53", "/www/a", true}, "/wwww": {"8:1", "/wwww", false}, "/auto/key": {"0:56", "/key", false},
	} {
		if p := sample.locate(path); p.Mount.Device != want.device || p.Folder != want.folder || p.Mount.ReadOnlyHere != want.readOnly {
			t.Errorf("%s leads to %s of %+v", path, p.Folder, p.Mount)
		}
	}
	if m := sample.locate("/snap").Mount; m.Snapshot() != "a@b" || m.Store() != "/srv/s" {
		t.Errorf("the snapshot is %q of %q", m.Snapshot(), m.Store())
	}
}

func TestPlacesAreComparedThroughBindMounts(t *testing.T) {
	at := sample.locate
	for claim, holds := range map[string]bool{
		"an alias is the store":                 at("/alias").Is("/srv/s"),
		"what is in it lies in the store":       at("/alias/r").Within("/srv/s") && at("/srv/s/r").Within("/alias"),
		"a neighbour does not":                  !at("/srv/s2").Overlaps("/alias"),
		"the store's parent overlaps the alias": at("/srv").Overlaps("/alias"),
		"two exports of one disk are apart":     !at("/nfs/a/s").Overlaps("/nfs/b/s"),
		"a part lies in the volume":             at("/www/a").InVolume("/alias"),
		"a nested volume needs the outer one":   at("/nested/r").Needs("/srv/s") && !at("/nested/r").InVolume("/srv/s"),
		"a hidden mount is no way to a volume":  !at("/hidden/m").Needs("/srv/other"),
	} {
		if !holds {
			t.Errorf("it should hold that %s", claim)
		}
	}
}
