package statedir

import (
	"context"
	"sync"
	"time"

	"github.com/prism-lb/prism/internal/pause"
)

const (
	// restFactor keeps saving to a twentieth of a core, however large the value.
	restFactor = 19
	maxRest    = time.Second
	// A large value also waits before it is saved, and leaves the cores to the
	// change that it records.
	waitFactor = 6
	maxWait    = 200 * time.Millisecond
)

// Saver keeps one file up to date, on a goroutine of its own.
type Saver struct {
	dir  *Dir
	name string
	wake chan struct{}

	mu      sync.Mutex
	pending func() any
	busy    bool
}

// NewSaver returns a Saver of the named file.
func NewSaver(d *Dir, name string) *Saver {
	return &Saver{dir: d, name: name, wake: make(chan struct{}, 1)}
}

// Put has the file brought up to date with what value returns, which is called
// on the Saver's goroutine. It does not wait, and replaces any Put still pending.
func (s *Saver) Put(value func() any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pending, s.busy = value, true
	s.nudge()
}

func (s *Saver) nudge() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// Busy reports whether a Put would have to queue.
func (s *Saver) Busy() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.busy
}

// Run saves until ctx ends, and tells outcome how each try went. Call Flush
// afterwards for what is left.
func (s *Saver) Run(ctx context.Context, outcome func(error)) {
	var took time.Duration
	for {
		select {
		case <-s.wake:
		case <-ctx.Done():
			return
		}
		wait := min(waitFactor*took, maxWait)
		if !pause.For(ctx, wait) {
			return
		}
		began := time.Now()
		err := s.Flush()
		took = time.Since(began)
		outcome(err)
		rest := min(restFactor*took, maxRest) - wait
		if err != nil {
			rest = maxRest
		}
		if !pause.For(ctx, rest) {
			return
		}
		s.mu.Lock()
		if s.busy = s.pending != nil; s.busy {
			s.nudge()
		}
		s.mu.Unlock()
	}
}

// Flush saves what is pending. After a failure that stays pending.
func (s *Saver) Flush() error {
	s.mu.Lock()
	value := s.pending
	s.pending = nil
	s.mu.Unlock()
	if value == nil {
		return nil
	}
	err := s.dir.Save(s.name, value())
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil && s.pending == nil {
		s.pending = value
	}
	return err
}
