package cli

import (
	"strings"
	"testing"
)

func TestSwitchRefusesBadFlagsBeforeItTouchesAPort(t *testing.T) {
	for args, want := range map[string]string{
		"--port Ethernet0":                      "needs --listen and at least one --port",
		"dettach":                               "the only subcommand is detach",
		"--listen :1 --port a=1,b=1":            "ports a and b both have the id 1",
		"--listen :1 --port a=1 b=x":            `the id "x" is not a number`,
		"--listen :1 --port ../eth0":            "cannot be the name of an interface",
		"--listen :1 --port a --event-buffer 3": "not a power of two",
	} {
		var out strings.Builder
		code := Run(t.Context(), append([]string{"switch"}, strings.Fields(args)...), nil, &out, &out)
		if code != exitUsage || !strings.Contains(out.String(), want) {
			t.Errorf("prism switch %s ended with %d and said %q, not %q", args, code, &out, want)
		}
	}
}
