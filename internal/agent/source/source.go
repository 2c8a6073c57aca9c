// Package source follows the configuration in CONFIG_DB and APPL_DB, and carries
// it across flushes, restarts of Redis and restarts of the agent.
package source

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/prism-lb/prism/internal/config/resolver"
	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/internal/core"
	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/config"
	"github.com/prism-lb/prism/pkg/sonic"
)

// StartTimeout is how long a start waits for Redis before it makes do with what was saved.
const StartTimeout = 2 * time.Second

// Snapshot is a whole configuration. Nothing in it changes afterwards.
type Snapshot struct {
	Config config.Config
	Errors []*config.RowError
	// Digest is the statedb.Digest of CONFIG_DB's rows, or empty before they are read.
	Digest    string
	ForceVIPs map[string]bool
	ForceDIPs map[core.Member]bool
}

// Options are a Source's surroundings.
type Options struct {
	Config, Appl, State *sonic.DB
	Saved               *Memory // nil at the first start
	// Marked is Memory.Marked for a first start.
	Marked bool
	// OnChange gets each new configuration, on the goroutine that called Run.
	// The first is never a partial one.
	OnChange func(*Snapshot)
	Log      logrus.FieldLogger
}

// Source is the configuration's follower. Its methods are safe for concurrent use.
type Source struct {
	o    Options
	wake chan struct{}

	mu       sync.Mutex
	conf     *layer
	appl     *layer
	forces   forces
	resolver *resolver.Resolver
	resolved bool
	marked   bool
	dirty    bool
	grace    time.Duration
	faults   map[string]string // the reasons that have been logged, by key
}

// New returns a Source that starts from what was saved.
func New(o Options) *Source {
	s := &Source{o: o, wake: make(chan struct{}, 1), conf: newLayer(o.Config), appl: newLayer(o.Appl), forces: forces{}}
	saved := cmp.Or(o.Saved, &Memory{})
	s.resolver, s.marked, s.dirty = resolver.New(saved.Rows), o.Marked || saved.Marked, true
	for key, row := range saved.Rows {
		table, _, _ := strings.Cut(key, o.Appl.Separator())
		if slices.Contains(schema.ApplTables(), table) {
			s.appl.rows[key] = row
		} else {
			s.conf.rows[key] = row
		}
	}
	return s
}

// Run follows the databases until ctx ends. It only reads.
func (s *Source) Run(ctx context.Context) {
	var watches sync.WaitGroup
	defer watches.Wait()
	watches.Go(func() { s.watchConfig(ctx) })
	watches.Go(func() { s.watchAppl(ctx) })
	watches.Go(func() { s.watchForces(ctx) })

	began := time.Now()
	tick := time.NewTicker(time.Second / 2)
	defer tick.Stop()
	for {
		select {
		case <-s.wake:
		case <-tick.C:
		case <-ctx.Done():
			return
		}
		if snapshot := s.resolve(s.o.Saved != nil && time.Since(began) >= StartTimeout); snapshot != nil {
			s.o.OnChange(snapshot)
		}
	}
}

// resolve returns the configuration, if there is a new one. Unless useSaved is set,
// there is none before both databases have been read.
func (s *Source) resolve(useSaved bool) *Snapshot {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !useSaved && (!s.conf.read || !s.appl.read) {
		return nil
	}
	if s.resolved { // so the grace is known
		s.release(s.conf)
		s.release(s.appl)
	}
	if !s.dirty {
		return nil
	}
	s.dirty = false
	snapshot := new(Snapshot)
	if s.resolved {
		maps.Copy(s.conf.changed, s.appl.changed)
		snapshot.Config, snapshot.Errors = s.resolver.Update(s.conf.changed)
	} else {
		snapshot.Config, snapshot.Errors = s.resolver.Resolve(s.conf.rows, s.appl.rows)
	}
	s.resolved, s.conf.changed, s.appl.changed = true, config.Rows{}, config.Rows{}
	snapshot.ForceVIPs, snapshot.ForceDIPs = s.forces.apply(snapshot.Config, s.o.State.Separator())
	if s.conf.read {
		snapshot.Digest = s.conf.sum.String()
	}
	s.grace = snapshot.Config.Global.FlushGrace
	s.logFaults(snapshot.Errors)
	return snapshot
}

func (s *Source) release(l *layer) {
	if n := l.release(time.Now(), s.grace); n > 0 {
		s.o.Log.Warnf("%d rows that %s lost were not put back within flush_grace_s, and are dropped", n, l.db.Name())
		s.dirty = true
	}
}

func (s *Source) logFaults(errs []*config.RowError) {
	faults := make(map[string]string, len(errs))
	for _, e := range errs {
		if faults[e.Key] = e.Reason; s.faults[e.Key] != e.Reason {
			s.o.Log.Errorf("refused %v", e)
		}
	}
	s.faults = faults
}

// change runs f under the lock, and has the configuration resolved again.
func (s *Source) change(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
	s.dirty = true
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// Memory returns what to pass as Options.Saved after a restart.
func (s *Source) Memory() *Memory {
	s.mu.Lock()
	defer s.mu.Unlock()
	return &Memory{Rows: s.resolver.InForce(), Marked: s.marked}
}

// Trouble says why a database is not being followed, or returns nil.
func (s *Source) Trouble() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range []*layer{s.conf, s.appl} {
		if l.err != nil {
			return l.err
		}
		if !l.read {
			return errors.New(l.db.Name() + " has not been read yet")
		}
	}
	return nil
}

// Held counts the rows that are in force although Redis has lost them.
func (s *Source) Held() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.conf.held) + len(s.appl.held)
}

// Preview returns the configuration that would be in force if CONFIG_DB held these rows.
func (s *Source) Preview(rows config.Rows) config.Config {
	s.mu.Lock()
	inForce, appl := s.resolver.InForce(), maps.Clone(s.appl.rows)
	s.mu.Unlock()
	c, _ := resolver.New(inForce).Resolve(rows, appl)
	return c
}

func (s *Source) watchForces(ctx context.Context) {
	s.o.State.Watch(ctx, sonic.WatchOptions{Tables: []string{statedb.ForceTable}, OnChange: func(changes []sonic.Change) {
		s.change(func() {
			for _, c := range changes {
				if delete(s.forces, c.Key); c.Row != nil {
					s.forces[c.Key] = new(force)
				}
			}
		})
	}})
}
