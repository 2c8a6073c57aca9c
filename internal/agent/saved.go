package agent

import (
	"context"
	"errors"
	"net/netip"
	"sync"

	"github.com/sirupsen/logrus"

	"github.com/prism-lb/prism/internal/agent/source"
	"github.com/prism-lb/prism/internal/agent/statedir"
	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/core/sct"
)

// The files of the state directory.
const (
	tableFile      = "sct"
	checkpointFile = "checkpoint.json"
	rowsFile       = "rows.json"
	hopsFile       = "hops.json"
	layoutFile     = "database_config.json"
	socketFile     = "agent.sock"
)

// hops is what the resolver last said.
type hops struct {
	Routes map[netip.Addr]core.Route `json:"routes"`
	Local  []netip.Addr              `json:"local"`
}

// saved is what the last run left, any of which may be nil, and the means to
// keep it up to date.
type saved struct {
	table      *sct.Table
	checkpoint *core.Checkpoint
	rows       *source.Memory
	hops       *hops

	checkpointFile, rowsFile, hopsFile *statedir.Saver
}

func load(dir *statedir.Dir, log logrus.FieldLogger) (*saved, error) {
	s := &saved{
		checkpointFile: statedir.NewSaver(dir, checkpointFile),
		rowsFile:       statedir.NewSaver(dir, rowsFile),
		hopsFile:       statedir.NewSaver(dir, hopsFile),
	}
	err := errors.Join(
		loadInto(&s.checkpoint, dir, checkpointFile, log),
		loadInto(&s.rows, dir, rowsFile, log),
		loadInto(&s.hops, dir, hopsFile, log))
	if err != nil {
		return nil, err
	}
	if s.table, err = sct.Open(dir.Path(tableFile)); err != nil {
		return nil, err
	}
	switch why := s.table.Discarded(); {
	case why == nil:
		log.Infof("going on with the %d connections of the last run", s.table.Total())
	case errors.Is(why, sct.ErrMissing):
		log.Debugf("starting with no connections: %v", why)
	default:
		log.Warnf("starting with no connections: %v", why)
	}
	return s, nil
}

func loadInto[T any](into **T, dir *statedir.Dir, name string, log logrus.FieldLogger) (err error) {
	if *into, err = statedir.Load[T](dir, name); errors.Is(err, statedir.ErrDamaged) {
		log.Warn(err)
		return nil
	}
	return err
}

func (s *saved) savers() []*statedir.Saver {
	return []*statedir.Saver{s.checkpointFile, s.rowsFile, s.hopsFile}
}

// keep writes the files until ctx ends.
func (s *saved) keep(ctx context.Context, log logrus.FieldLogger) {
	var savers sync.WaitGroup
	defer savers.Wait()
	for _, saver := range s.savers() {
		failing := false
		savers.Go(func() {
			saver.Run(ctx, func(err error) {
				if err != nil && !failing {
					log.Errorf("cannot save the agent's state, and will go on trying: %v", err)
				}
				failing = err != nil
			})
		})
	}
}

func (s *saved) close(log logrus.FieldLogger) {
	err := s.table.Close()
	for _, saver := range s.savers() {
		err = errors.Join(err, saver.Flush())
	}
	if err != nil {
		log.Errorf("cannot save the agent's state: %v", err)
	}
}
