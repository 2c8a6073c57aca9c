package e2e

import (
	"context"
	"flag"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sync/semaphore"

	"github.com/prism-lb/prism/internal/agent"
	"github.com/prism-lb/prism/internal/cli"
	"github.com/prism-lb/prism/internal/core"
)

const (
	// With asPrism in its environment, the test binary is the prism command.
	asPrism = "PRISM_E2E_CHILD"
	// withoutVar then has the safeguards that an agent goes without.
	withoutVar = "PRISM_E2E_WITHOUT"
)

var (
	prism string // the path of this binary
	long  = os.Getenv("PRISM_LONG") != ""
)

func TestMain(m *testing.M) {
	if os.Getenv(asPrism) != "" {
		os.Exit(child())
	}
	var err error
	if prism, err = os.Executable(); err == nil {
		err = os.Setenv(asPrism, "1")
	}
	if err == nil {
		err = flag.Set("test.parallel", "100") // machine decides, unless the flag is given
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	m.Run()
}

// child is the prism command. No flag of that turns a safeguard off, so such an
// agent is started here, with the flags that the lab gives it.
func child() int {
	without, _ := strconv.Atoi(os.Getenv(withoutVar)) // none, if it is not set
	if without == 0 || os.Args[1] != "agent" {
		return cli.Main()
	}
	o := agent.Options{Without: core.Safeguard(without), Log: os.Stderr}
	flags := flag.NewFlagSet("agent", flag.ExitOnError)
	flags.StringVar(&o.DBConfig, "db-config", "", "")
	flags.StringVar(&o.StateDir, "state-dir", "", "")
	flags.StringVar(&o.Target, "target", "", "")
	_ = flags.Parse(os.Args[2:]) // it exits on an error
	fmt.Fprintln(os.Stderr, agent.Run(context.Background(), o))
	return 1
}

// A cost is how much of the machine a test takes while it runs.
type cost int

const (
	light cost = iota
	busy       // it keeps a good part of a core at work
	heavy      // it has to reach a rate, and runs beside idle tests only
	idle       // it mostly waits for a timeout, so it starts at once
)

var (
	shares  = int64(4 * runtime.GOMAXPROCS(0))
	machine = semaphore.NewWeighted(shares)
)

func (c cost) reserve(t *testing.T) {
	t.Parallel()
	n := map[cost]int64{light: 1, busy: 3, heavy: shares, idle: 0}[c]
	if n > 0 {
		must(t, machine.Acquire(context.Background(), n))
		t.Cleanup(func() { machine.Release(n) })
	}
}

// longOr returns the first value in the long form, and the second by default.
func longOr[T any](full, short T) T {
	if long {
		return full
	}
	return short
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func mentions(t *testing.T, what, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(strings.ToLower(text), strings.ToLower(word)) {
			t.Errorf("%s does not mention %q: %s", what, word, text)
		}
	}
}
