package logging

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/prism-lb/prism/pkg/sonic"
)

const (
	loggerTable  = "LOGGER"
	levelField   = "LOGLEVEL"
	outputField  = "LOGOUTPUT"
	defaultLevel = "NOTICE"

	outputSyslog = "SYSLOG" // and standard error, which is all that `docker logs` has
	outputStdout = "STDOUT"
	outputStderr = "STDERR"
)

// levels maps SONiC's levels to logrus's, which has no NOTICE.
var levels = map[string]logrus.Level{
	"EMERG": logrus.PanicLevel, "ALERT": logrus.FatalLevel, "CRIT": logrus.FatalLevel,
	"ERROR": logrus.ErrorLevel, "WARN": logrus.WarnLevel,
	"NOTICE": logrus.InfoLevel, "INFO": logrus.DebugLevel, "DEBUG": logrus.TraceLevel,
}

func levelName(l logrus.Level) string {
	return [...]string{"EMERG", "CRIT", "ERROR", "WARN", "NOTICE", "INFO", "DEBUG"}[l]
}

// Follow obeys the agent's row of CONFIG_DB's LOGGER table until ctx ends.
func (l *Log) Follow(ctx context.Context, conf *sonic.DB) {
	conf.Watch(ctx, sonic.WatchOptions{
		Tables:   []string{loggerTable},
		Unmarked: func() bool { return true },
		OnChange: func(changes []sonic.Change) {
			for _, c := range changes {
				if c.Key == Component {
					l.obey(c.Row)
				}
			}
		},
	})
}

func (l *Log) obey(row map[string]string) {
	field := func(name, fallback string) string {
		return cmp.Or(strings.ToUpper(strings.TrimSpace(row[name])), fallback)
	}
	if level, ok := levels[field(levelField, defaultLevel)]; ok {
		l.SetLevel(level)
	} else {
		l.Warnf("LOGGER|%s: %s %q is ignored; use ERROR, WARN, NOTICE, INFO or DEBUG", Component, levelField, row[levelField])
	}
	switch output := field(outputField, outputSyslog); output {
	case outputSyslog, outputStdout, outputStderr:
		l.sink.mu.Lock()
		defer l.sink.mu.Unlock()
		l.sink.output = output
	default:
		l.Warnf("LOGGER|%s: %s %q is ignored; use SYSLOG, STDOUT or STDERR", Component, outputField, row[outputField])
	}
}

// Tick reports suppressed lines when that is due, also if nothing more is logged.
func (l *Log) Tick(now time.Time) {
	l.sink.mu.Lock()
	defer l.sink.mu.Unlock()
	l.sink.tick(now)
}

// Register creates the agent's LOGGER row if a loaded CONFIG_DB lacks it, as
// SONiC's daemons do: swssloglevel refuses a component that has none.
func Register(ctx context.Context, conf *sonic.DB) error {
	key := conf.Key(loggerTable, Component)
	if n, err := conf.Exists(ctx, key).Result(); n > 0 || err != nil {
		return err
	}
	if loaded, err := conf.Initialized(ctx); !loaded {
		return err
	}
	tx := conf.TxPipeline()
	tx.HSetNX(ctx, key, levelField, defaultLevel)
	tx.HSetNX(ctx, key, outputField, outputSyslog)
	_, err := tx.Exec(ctx)
	return err
}
