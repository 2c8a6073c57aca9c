package cli

import (
	"context"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/dev/localredis"
	"github.com/prism-lb/prism/internal/dev/redistest"
)

// A configShell runs command lines against a private Redis.
type configShell struct {
	*localredis.Server
	t *testing.T
}

// run checks a command's exit code and that its output has want, and returns standard output.
func (s configShell) run(line, stdin string, code int, want string) string {
	s.t.Helper()
	var out, errOut strings.Builder
	got := Run(s.t.Context(), append(strings.Fields(line), "--db-config", s.ConfigPath()), strings.NewReader(stdin), &out, &errOut)
	if got != code || !strings.Contains(out.String()+errOut.String(), want) {
		s.t.Errorf("%s: got code %d, want %d and %q in:\n%s%s", line, got, code, want, &out, &errOut)
	}
	return out.String()
}

func TestMistakesAreExplained(t *testing.T) {
	s := configShell{redistest.Start(t), t}
	for line, want := range map[string]string{
		"shw":                                 `unknown command "shw"; did you mean "show"?`,
		"config vipp":                         `did you mean "vip"?`,
		"completion bsh":                      `unknown command "bsh"`,
		"config vip add web":                  "ADDRESS:PORT is missing; write prism config vip add NAME ADDRESS:PORT\nTry 'prism config vip add --help'.",
		"config dip drain web":                "SERVER is missing",
		"show status web":                     `"web" is one word too many`,
		"show dips web s1":                    `"s1" is one word too many; write prism show dips [VIP]`,
		"config dip drain web s1 --wiat":      `unknown flag "wiat"; did you mean "wait"?`,
		"config vip set web --idle_timeout 5": `did you mean "idle-timeout"?`,
		"apply - --dry-run --wait":            "--dry-run and --wait do not go together",
		"show status --check --watch":         "--check and --watch do not go together",
		"show vips --interval 2":              "--interval needs --watch",
	} {
		s.run(line, "", exitUsage, want)
	}
	s.run("completion bash", "", 0, "__start_prism")
}

func TestTimes(t *testing.T) {
	for _, text := range []string{"90", " 90.0 ", `"90"`, "90 S", "1m30s", "1.5min", "90000ms"} {
		if got, err := parseTime("--timeout", text); got != 90*time.Second {
			t.Errorf("%q is %v: %v", text, got, err)
		}
	}
	for _, text := range []string{"", "-1", "1e3", "1m30", "1d", "999999999h"} {
		if got, err := parseTime("--timeout", text); err == nil {
			t.Errorf("%q is taken for %v", text, got)
		}
	}
}

func TestExitCodes(t *testing.T) {
	s := configShell{redistest.Start(t), t}
	s.run("--version", "", 0, "prism version ")
	s.run("config dip add web 10.0.1.2 --wait --timeout 50ms", "", exitTimeout, "not done after 50ms")

	ctx, cancel := context.WithCancel(t.Context())
	args := []string{"config", "dip", "wait", "web", "10.0.1.2", "--db-config", s.ConfigPath()}
	if code := Run(ctx, args, nil, os.Stdout, cancelOnWrite(cancel)); code != exitInterrupted {
		t.Errorf("an interrupted wait exits with %d", code)
	}

	var names strings.Builder
	Run(t.Context(), []string{"__complete", "config", "dip", "drain", "--db-config", s.ConfigPath(), "web", ""}, nil, &names, new(strings.Builder))
	if !strings.HasPrefix(names.String(), "10.0.1.2\n") {
		t.Errorf("servers complete to %q", &names)
	}

	s.Stop()
	s.run("export", "", exitFailure, "cannot reach CONFIG_DB")
}

type cancelOnWrite context.CancelFunc

func (cancel cancelOnWrite) Write(p []byte) (int, error) { cancel(); return len(p), nil }

func TestEveryCommandHasAnExample(t *testing.T) {
	var walk func(*cobra.Command)
	walk = func(cmd *cobra.Command) {
		if !cmd.Hidden && !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has no example of itself", cmd.CommandPath())
		}
		for _, sub := range cmd.Commands() {
			walk(sub)
		}
	}
	walk(newRoot(io.Discard))
}
