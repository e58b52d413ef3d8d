package sweep

import (
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// onlyPrint are the commands that touch no file.
var onlyPrint = []string{"version", "completion", "help"}

func TestEveryCommandIsInASweep(t *testing.T) {
	var swept strings.Builder
	for _, s := range []sweep{room, steps, races, places} {
		seen := map[string]bool{}
		for tr := range s.trials {
			if !seen[tr.Job] {
				seen[tr.Job] = true
				swept.WriteString(jobNamed(tr.Job).script + "\n")
			}
		}
	}
	listed := commandsBelow(t)
	if !slices.Contains(listed, "snapshot create") {
		t.Fatalf("the help was misread: %q", listed)
	}
	for _, command := range listed {
		if !strings.Contains(swept.String(), "rdcfs "+command+" ") {
			t.Errorf("no sweep runs 'rdcfs %s': add it to jobs_test.go", command)
		}
	}
}

var commandLine = regexp.MustCompile(`(?m)^  (\S+)`)

// commandsBelow returns the commands that have none below them, by the program's help.
func commandsBelow(t *testing.T, parent ...string) (commands []string) {
	help, err := exec.Command(*program, append([]string{"help"}, parent...)...).Output()
	if err != nil {
		t.Fatal(err)
	}
	_, rest, hasCommands := strings.Cut(string(help), "Available Commands:\n")
	if !hasCommands {
		return []string{strings.Join(parent, " ")}
	}
	list, _, _ := strings.Cut(rest, "\n\n")
	for _, line := range commandLine.FindAllStringSubmatch(list, -1) {
		if !slices.Contains(onlyPrint, line[1]) {
			commands = append(commands, commandsBelow(t, append(slices.Clone(parent), line[1])...)...)
		}
	}
	return commands
}
