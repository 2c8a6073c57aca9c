package sonic

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// maxEvents bounds the keys that a subscription remembers.
	maxEvents = 1 << 16
	// pongTimeout is how long a silent server is given before it counts as gone.
	pongTimeout = 5 * time.Second
)

// A subscription keeps reading one connection's messages, so that they never
// pile up in Redis, and boils them down to the keys that they name. It ends at
// the first error, since messages may have been lost.
type subscription struct {
	pubsub *redis.PubSub
	wake   chan struct{} // signalled after a message
	pong   chan struct{}
	ended  chan struct{} // closed once err is set
	err    error

	mu       sync.Mutex
	events   map[string]bool // by key: whether the last event was a deletion
	overflow bool
}

// subscribe returns once the patterns are in force.
func subscribe(ctx context.Context, db *DB, patterns []string) (*subscription, error) {
	s := &subscription{
		pubsub: db.PSubscribe(ctx),
		wake:   make(chan struct{}, 1),
		pong:   make(chan struct{}, 1),
		ended:  make(chan struct{}),
		events: map[string]bool{},
	}
	if err := s.pubsub.PSubscribe(ctx, patterns...); err != nil {
		_ = s.pubsub.Close()
		return nil, err
	}
	go s.receive()
	if err := s.sync(ctx); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *subscription) close() {
	_ = s.pubsub.Close()
	<-s.ended
}

func (s *subscription) receive() {
	defer close(s.ended)
	for {
		reply, err := s.pubsub.Receive(context.Background())
		if err != nil {
			s.err = err
			return
		}
		switch reply := reply.(type) {
		case *redis.Pong:
			signal(s.pong)
		case *redis.Message:
			_, key, _ := strings.Cut(reply.Channel, "__:")
			s.note(key, reply.Payload == "del")
		}
	}
}

func (s *subscription) note(key string, deleted bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, ok := s.events[key]; ok || len(s.events) < maxEvents {
		s.events[key] = deleted
	} else {
		s.overflow = true
	}
	signal(s.wake)
}

// take returns the events since the last call, and whether there were more.
func (s *subscription) take() (events map[string]bool, overflow bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	events, overflow = s.events, s.overflow
	s.events, s.overflow = map[string]bool{}, false
	select {
	case <-s.wake:
	default:
	}
	return events, overflow
}

// sync returns once the messages of every command that Redis has run so far
// have been noted. The answer to a ping queues behind them.
func (s *subscription) sync(ctx context.Context) error {
	if err := s.pubsub.Ping(ctx); err != nil {
		return err
	}
	select {
	case <-s.pong:
		return nil
	case <-s.ended:
		return s.err
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(pongTimeout):
		return errors.New("no answer to a ping in " + pongTimeout.String())
	}
}

// wait returns after a message or, failing that, a second.
func (s *subscription) wait(ctx context.Context) error {
	select {
	case <-s.wake:
	case <-time.After(time.Second):
	case <-s.ended:
		return s.err
	case <-ctx.Done():
	}
	return ctx.Err()
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// retry runs session again and again, ever more slowly while it fails at once,
// until ctx ends.
func retry(ctx context.Context, session func(context.Context) error, onError func(error)) {
	const shortest, longest = 50 * time.Millisecond, time.Second
	for delay := shortest; ; delay = min(2*delay, longest) {
		start := time.Now()
		err := session(ctx)
		if ctx.Err() != nil {
			return
		}
		onError(err)
		if time.Since(start) > longest {
			delay = shortest
		}
		select {
		case <-time.After(delay):
		case <-ctx.Done():
			return
		}
	}
}
