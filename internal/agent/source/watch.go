package source

import (
	"context"
	"sync"
	"time"

	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/internal/pause"
	"github.com/prism-lb/prism/pkg/sonic"
)

// intactKey is in APPL_DB while that has lost no row that is still in force. A
// starting agent tells by it whether a missing row was deleted or flushed.
const intactKey = "PRISM_APPL_DB_INTACT"

// watchConfig follows CONFIG_DB. SONiC marks it as loaded, so whatever is
// missing from a marked one is gone. Any other Redis gives no such sign, and
// its rows get the same grace as APPL_DB's.
func (s *Source) watchConfig(ctx context.Context) {
	var lookout sync.WaitGroup
	defer lookout.Wait()
	lookout.Go(func() {
		for !s.isMarked(ctx) && pause.For(ctx, time.Second) {
		}
	})
	s.o.Config.Watch(ctx, sonic.WatchOptions{
		Tables:   schema.ConfigTables(),
		Unmarked: func() bool { return !s.knownMarked() },
		OnStatus: func(err error) { s.status(s.conf, err) },
		OnChange: func(changes []sonic.Change) {
			marked := s.isMarked(ctx)
			s.change(func() { s.apply(s.conf, changes, !marked && (s.conf.read || len(changes) == 0)) })
		},
	})
}

func (s *Source) knownMarked() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.marked
}

// isMarked looks for CONFIG_DB_INITIALIZED, unless it has been seen before.
func (s *Source) isMarked(ctx context.Context) bool {
	if s.knownMarked() {
		return true
	}
	marked, _ := s.o.Config.Initialized(ctx) // the watch reports a Redis that is away
	if marked {
		s.change(func() {
			s.marked = true
			s.conf.release(time.Now(), 0)
		})
	}
	return marked
}

func (s *Source) watchAppl(ctx context.Context) {
	first := true
	s.o.Appl.Watch(ctx, sonic.WatchOptions{
		Tables:   schema.ApplTables(),
		OnStatus: func(err error) { s.status(s.appl, err) },
		OnChange: func(changes []sonic.Change) {
			hold := !first || s.o.Appl.Exists(ctx, intactKey).Val() == 0
			first = false
			s.change(func() { s.apply(s.appl, changes, hold) })
		},
	})
}

func (s *Source) apply(l *layer, changes []sonic.Change, hold bool) {
	before := len(l.held)
	l.apply(changes, hold, time.Now())
	if lost := len(l.held) - before; lost > 0 {
		s.o.Log.Warnf("%s has lost %d rows; they stay in force for flush_grace_s, while their writer puts them back", l.db.Name(), lost)
	}
}

func (s *Source) status(l *layer, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil {
		s.o.Log.Warnf("the configuration stays as it is: %v", err)
	} else if l.err != nil {
		s.o.Log.Infof("following %s again", l.db.Name())
	}
	l.err = err
}

// Consume is APPL_DB's consumer until ctx ends. Only one agent may be that.
func (s *Source) Consume(ctx context.Context) {
	var consumer sync.WaitGroup
	defer consumer.Wait()
	consumer.Go(func() {
		s.o.Appl.Consume(ctx, func(err error) { s.o.Log.Debugf("cannot pop APPL_DB: %v", err) }, schema.ApplTables()...)
	})
	// The watch needs a moment to notice a flush, so the key has to be missing twice.
	for missed := false; pause.For(ctx, time.Second); {
		s.mu.Lock()
		whole := s.appl.read && s.appl.err == nil && len(s.appl.held) == 0 && len(s.appl.rows) > 0
		s.mu.Unlock()
		missing := whole && s.o.Appl.Exists(ctx, intactKey).Val() == 0
		if missing && missed {
			s.o.Appl.HSet(ctx, intactKey, "NULL", "NULL") // tried again while it is missing
		}
		missed = missing
	}
}
