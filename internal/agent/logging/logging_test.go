package logging

import (
	"bytes"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/dev/redistest"
	"github.com/prism-lb/prism/pkg/sonic"
)

func newLog(t *testing.T, o Options) *Log {
	t.Helper()
	l, err := New(o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(l.Close)
	return l
}

func TestRepeatsAreLimitedAndCounted(t *testing.T) {
	var out bytes.Buffer
	l := newLog(t, Options{Stderr: &out})
	for range 100 {
		l.Warn("the same")
	}
	for i := range 5000 {
		l.Infof("routine %d", i)
	}
	l.Error("the one that matters")
	if n := strings.Count(out.String(), "the same"); n != maxRepeats {
		t.Errorf("a repeated line came %d times", n)
	}
	if n := strings.Count(out.String(), "\n"); n > maxLines || !strings.Contains(out.String(), "matters") {
		t.Errorf("%d lines came, or routine ones crowded out an error", n)
	}
	l.Tick(time.Now().Add(window))
	for _, want := range []string{"the same (repeated 95 more times)", "4501 more lines were left out"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("the log lacks %q", want)
		}
	}
}

func TestTextCannotForgeALine(t *testing.T) {
	var out bytes.Buffer
	newLog(t, Options{Stderr: &out}).WithField("key", "a\nb").Error("naïve\n\x1b[2J")
	if want := `ERROR  naïve\n\x1b[2J key="a\nb"` + "\n"; !strings.HasSuffix(out.String(), want) {
		t.Errorf("got %q", out.String())
	}
}

func TestSyslog(t *testing.T) {
	server, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = server.Close() }()
	var stdout bytes.Buffer
	l := newLog(t, Options{Syslog: server.LocalAddr().String(), Stdout: &stdout})
	l.obey(map[string]string{outputField: "STDOUT"})
	l.Info("elsewhere")
	l.obey(nil)
	l.Info("hello")

	_ = server.SetReadDeadline(time.Now().Add(time.Minute))
	buf := make([]byte, 4096)
	n, _, err := server.ReadFrom(buf)
	const userNotice = "<13>"
	if got := string(buf[:n]); err != nil || !strings.HasPrefix(got, userNotice) || !strings.Contains(got, "prism#prism[") || !strings.Contains(got, "hello") {
		t.Errorf("syslog got %q, %v", got, err)
	}
	if got := stdout.String(); !strings.Contains(got, "elsewhere") || strings.Contains(got, "hello") {
		t.Errorf("standard output got %q", got)
	}
}

func TestRegisterKeepsTheOperatorsLevel(t *testing.T) {
	conf, ctx := redistest.Start(t).DB(sonic.ConfigDB), t.Context()
	level := func() string {
		t.Helper()
		if err := Register(ctx, conf); err != nil {
			t.Fatal(err)
		}
		return conf.HGet(ctx, "LOGGER|prism", levelField).Val()
	}
	if got := level(); got != "NOTICE" {
		t.Errorf("a new row has level %q", got)
	}
	conf.HSet(ctx, "LOGGER|prism", levelField, "DEBUG")
	if got := level(); got != "DEBUG" {
		t.Errorf("the level became %q", got)
	}
	conf.FlushDB(ctx)
	if got := level(); got != "" {
		t.Error("the row was written in the middle of a reload")
	}
}
