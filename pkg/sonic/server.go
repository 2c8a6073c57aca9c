package sonic

import (
	"context"
	"errors"
	"strings"

	"github.com/redis/go-redis/v9"
)

// serverState changes whenever a database may have changed without an event.
type serverState struct {
	loaded        bool   // false for a CONFIG_DB that is not Initialized
	countsFlushes bool   // false if the server refuses INFO
	flushes       string // the server's counts of the commands that send no event
}

func (db *DB) serverState(ctx context.Context, unmarked func() bool) (serverState, error) {
	s := serverState{loaded: true}
	if db.name == ConfigDB {
		mark, err := db.Get(ctx, InitializedKey).Result()
		absent := errors.Is(err, redis.Nil)
		if err != nil && !absent && !wrongType(err) {
			return s, err
		}
		s.loaded = mark == "1" || absent && unmarked != nil && unmarked()
	}
	stats, err := db.Info(ctx, "commandstats").Result()
	if refused(err) {
		return s, nil
	}
	s.countsFlushes = true
	for _, command := range []string{"flushdb", "flushall", "swapdb"} {
		_, rest, _ := strings.Cut(stats, "cmdstat_"+command+":")
		calls, _, _ := strings.Cut(rest, ",")
		s.flushes += calls + " "
	}
	return s, err
}

// sendsEvents reports whether the server is known to announce changes to hashes.
func (db *DB) sendsEvents(ctx context.Context) (bool, error) {
	const setting = "notify-keyspace-events"
	reply, err := db.ConfigGet(ctx, setting).Result()
	if refused(err) {
		return false, nil
	}
	has := func(flag string) bool { return strings.Contains(reply[setting], flag) }
	return has("K") && (has("A") || has("g") && has("h")), err
}

// refused reports whether the server answered that it does not offer a command.
func refused(err error) bool {
	var reply redis.Error
	return errors.As(err, &reply) && (redis.HasErrorPrefix(err, "NOPERM") || redis.HasErrorPrefix(err, "unknown command"))
}
