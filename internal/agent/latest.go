package agent

import (
	"context"
	"sync"
)

// latest is a value that goroutines can wait on. Its zero value is ready to use.
type latest[T any] struct {
	mu      sync.Mutex
	value   T
	changed chan struct{}
}

func (l *latest[T]) set(v T) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.value = v
	if l.changed != nil {
		close(l.changed)
		l.changed = nil
	}
}

// watch returns the value, and a channel that the next set closes.
func (l *latest[T]) watch() (T, <-chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.changed == nil {
		l.changed = make(chan struct{})
	}
	return l.value, l.changed
}

func (l *latest[T]) get() T {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.value
}

// each calls f with the value, and again after each set, until ctx ends. Values
// that come while f runs are skipped, except for the last.
func (l *latest[T]) each(ctx context.Context, f func(T)) {
	for ctx.Err() == nil {
		v, changed := l.watch()
		f(v)
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

// follow runs task with a part of l's value until ctx ends. When that part
// changes, it cancels the task, waits for it, and runs it again.
func follow[T any, P comparable](ctx context.Context, l *latest[T], part func(T) P, task func(context.Context, P)) {
	var (
		running sync.WaitGroup
		current P
		cancel  context.CancelFunc
	)
	l.each(ctx, func(v T) {
		p := part(v)
		if cancel != nil {
			if p == current {
				return
			}
			cancel()
			running.Wait()
		}
		var taskCtx context.Context
		taskCtx, cancel = context.WithCancel(ctx)
		current = p
		running.Go(func() { task(taskCtx, p) })
	})
	running.Wait()
}
