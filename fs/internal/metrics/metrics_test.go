package metrics

import "testing"

func TestALabelDrivesNoTerminal(t *testing.T) {
	if got, want := printable("é\x1b[2J\x7f\u009b\u202e\xff"), `é\x1b[2J\x7f\u009b\u202e?`; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
