package agent

import (
	"bytes"
	"context"
	"errors"
	"os"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/prism-lb/prism/internal/agent/statedir"
	"github.com/prism-lb/prism/internal/pause"
	"github.com/prism-lb/prism/pkg/sonic"
)

const layoutPoll = time.Second

// errNewLayout ends a run whose databases have moved, so that another can begin.
var errNewLayout = errors.New("database_config.json has changed")

// databases are clients, which connect when they are used.
type databases struct {
	config, appl, state, counters *sonic.DB

	path   string
	layout []byte // the text that they were opened by
	log    logrus.FieldLogger
}

// openDatabases waits for a database_config.json. That file lives beside Redis's
// socket and can vanish with it, so the state directory keeps a copy.
func openDatabases(ctx context.Context, path string, dir *statedir.Dir, log logrus.FieldLogger) (*databases, error) {
	for logged := ""; ctx.Err() == nil; pause.For(ctx, layoutPoll/5) {
		d, err := openLayout(path)
		if err == nil {
			_ = dir.Replace(layoutFile, d.layout) // the savers report a directory that cannot be written
		} else if d, _ = openLayout(dir.Path(layoutFile)); d != nil {
			log.Warnf("going by the last run's copy of database_config.json: %v", err)
		}
		if d != nil {
			d.path, d.log = path, log
			return d, nil
		}
		if logged != err.Error() {
			logged = err.Error()
			log.Warnf("waiting for Redis: %v; name SONiC's database_config.json with --db-config or PRISM_DB_CONFIG", err)
		}
	}
	return nil, ctx.Err()
}

func openLayout(path string) (*databases, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	layout, err := sonic.LoadConfig(path)
	d := &databases{layout: text}
	open := func(name string) (db *sonic.DB) {
		if err == nil {
			db, err = layout.Open(name)
		}
		return db
	}
	d.config, d.appl, d.state = open(sonic.ConfigDB), open(sonic.ApplDB), open(sonic.StateDB)
	if err != nil {
		d.close()
		return nil, err
	}
	d.counters = open(sonic.CountersDB) // nil if there is none: STATE_DB has the traffic too
	return d, nil
}

// awaitNewLayout returns errNewLayout once the file has another valid text.
func (d *databases) awaitNewLayout(ctx context.Context) error {
	for ; ctx.Err() == nil; pause.For(ctx, layoutPoll) {
		if text, err := os.ReadFile(d.path); err != nil || bytes.Equal(text, d.layout) {
			continue
		}
		if other, err := openLayout(d.path); err == nil {
			other.close()
			d.log.Infof("%s has changed; starting again", d.path)
			return errNewLayout
		}
	}
	return nil
}

func (d *databases) close() {
	for _, db := range []*sonic.DB{d.config, d.appl, d.state, d.counters} {
		if db != nil {
			_ = db.Close()
		}
	}
}
