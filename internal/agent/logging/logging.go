// Package logging is the agent's log: one line an event, on a stream and in
// syslog, with repeats limited, at the level that SONiC's LOGGER table sets.
package logging

import (
	"fmt"
	"io"
	"log/syslog"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode"

	"github.com/sirupsen/logrus"
)

// Component is the agent's name in the LOGGER table and in syslog.
const Component = "prism"

// Options say where the log goes.
type Options struct {
	Stderr, Stdout io.Writer // nil discards
	// Syslog is the host:port of a syslog server on UDP, or empty for none.
	Syslog string
}

// Log is a logger whose lines are limited and routed as the package says.
type Log struct {
	*logrus.Logger
	sink *sink
}

// New returns a log at level NOTICE. Close it to flush its counts.
func New(o Options) (*Log, error) {
	s := &sink{Options: o, output: outputSyslog}
	if o.Syslog != "" {
		var err error
		// SONiC's tags are <container>#<program>.
		if s.syslog, err = syslog.Dial("udp", o.Syslog, syslog.LOG_USER, Component+"#"+Component); err != nil {
			return nil, fmt.Errorf("syslog: %w", err)
		}
	}
	logger := logrus.New()
	logger.SetOutput(io.Discard)
	logger.SetFormatter(s)
	return &Log{logger, s}, nil
}

// Close reports what is still suppressed.
func (l *Log) Close() {
	l.sink.mu.Lock()
	defer l.sink.mu.Unlock()
	l.sink.summarise(time.Now())
	if l.sink.syslog != nil {
		_ = l.sink.syslog.Close()
		l.sink.syslog = nil
	}
}

// sink is a logrus formatter that writes lines itself, since a formatter is the
// one place where logrus lets a line be dropped.
type sink struct {
	Options

	mu      sync.Mutex
	syslog  *syslog.Writer
	output  string
	limiter limiter
}

func (s *sink) Format(e *logrus.Entry) ([]byte, error) {
	text := e.Message
	for _, key := range slices.Sorted(maps.Keys(e.Data)) {
		text += fmt.Sprintf(" %s=%q", key, fmt.Sprint(e.Data[key]))
	}
	l := line{e.Level, OneLine(text)}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tick(e.Time)
	if s.limiter.allow(l) {
		s.write(e.Time, l)
	}
	return nil, nil
}

// tick starts a new window if the last is over.
func (s *sink) tick(now time.Time) {
	if now.Sub(s.limiter.opened) >= window {
		s.summarise(now)
	}
}

func (s *sink) summarise(now time.Time) {
	for _, l := range s.limiter.reopen(now) {
		s.write(now, l)
	}
}

// write ignores failures, which there is nowhere to report.
func (s *sink) write(now time.Time, l line) {
	stream := s.Stderr
	if s.output == outputStdout {
		stream = s.Stdout
	}
	if stream != nil {
		_, _ = fmt.Fprintf(stream, "%s %-6s %s\n", now.Format("2006-01-02T15:04:05.000Z07:00"), levelName(l.level), l.text)
	}
	if s.syslog == nil || s.output != outputSyslog {
		return
	}
	switch l.level {
	case logrus.TraceLevel:
		_ = s.syslog.Debug(l.text)
	case logrus.DebugLevel:
		_ = s.syslog.Info(l.text)
	case logrus.InfoLevel:
		_ = s.syslog.Notice(l.text)
	case logrus.WarnLevel:
		_ = s.syslog.Warning(l.text)
	default:
		_ = s.syslog.Err(l.text)
	}
}

// maxLine keeps a line within a syslog datagram.
const maxLine = 2000

// OneLine escapes what would let a user's text forge a line or drive a terminal.
func OneLine(text string) string {
	var b strings.Builder
	for _, r := range text {
		if b.Len() >= maxLine {
			return b.String() + "..."
		}
		if unicode.IsGraphic(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}
