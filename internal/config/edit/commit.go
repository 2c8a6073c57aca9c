package edit

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/internal/sonic/statedb"
)

// forceLifetime is how long the agent has to act on --force.
const forceLifetime = 60 * time.Second

// errRaced says that an edit was not written because of another.
var errRaced = errors.New("somebody else changed these rows meanwhile, so nothing was written; try again")

// A Change is one row that an edit writes.
type Change struct {
	Key    string            `json:"key"`
	Action string            `json:"action"` // add, change or delete
	Before map[string]string `json:"before"`
	After  map[string]string `json:"after"`
}

// Changes lists what Commit would write.
func (e *Edit) Changes() []Change {
	changes := []Change{}
	for _, id := range e.Named() {
		c := Change{Key: id.Key(), Action: "change", Before: e.before[id.Key()], After: e.after[id.Key()]}
		switch {
		case c.Before == nil && c.After != nil:
			c.Action = "add"
		case c.Before != nil && c.After == nil:
			c.Action = "delete"
		case maps.Equal(c.Before, c.After):
			continue
		}
		changes = append(changes, c)
	}
	return changes
}

// NewVIPs names the VIPs that the edit adds.
func (e *Edit) NewVIPs() []string {
	var names []string
	for _, id := range e.Named() {
		if id.Table == schema.VIP && e.before[id.Key()] == nil && e.after[id.Key()] != nil {
			names = append(names, id.Name)
		}
	}
	return names
}

// Commit writes the edit, all or nothing. With force, the agent may cut the
// connections of the VIPs and servers that it names.
func (e *Edit) Commit(ctx context.Context, force bool) error {
	// This comes first, for the agent to see it with the change. Without force
	// it withdraws an earlier command's, which must not apply to this one.
	if err := e.setForce(ctx, force); err != nil {
		return fmt.Errorf("writing STATE_DB: %w", err)
	}
	changes := e.Changes()
	if len(changes) == 0 {
		return nil
	}
	keys := make([]string, len(changes))
	for i, c := range changes {
		keys[i] = c.Key
	}
	err := e.dbs.Config.Client.Watch(ctx, func(tx *redis.Tx) error { return write(ctx, tx, changes) }, keys...)
	if err == nil {
		return nil
	}
	_ = e.setForce(ctx, false) // it expires anyway
	if errors.Is(err, redis.TxFailedErr) {
		return errRaced
	}
	return fmt.Errorf("writing CONFIG_DB: %w", err)
}

func (e *Edit) setForce(ctx context.Context, force bool) error {
	db := e.dbs.State
	pipe := db.TxPipeline()
	for id := range e.named {
		var key string
		switch id.Table {
		case schema.VIP:
			key = db.Key(statedb.ForceTable, "vip", id.Name)
		case schema.DIP:
			key = db.Key(statedb.ForceTable, "dip", id.Pool, id.Name)
		default:
			continue
		}
		if force {
			// The agent spends a row on one change, so the next must differ from it.
			pipe.HSet(ctx, key, "time", float64(time.Now().UnixMicro())/1e6)
			pipe.Expire(ctx, key, forceLifetime)
		} else {
			pipe.Del(ctx, key)
		}
	}
	_, err := pipe.Exec(ctx)
	return err
}

// write makes the changes, unless the rows are no longer as they were read.
func write(ctx context.Context, tx *redis.Tx, changes []Change) error {
	reads := tx.Pipeline()
	rows := make([]*redis.MapStringStringCmd, len(changes))
	for i, c := range changes {
		rows[i] = reads.HGetAll(ctx, c.Key)
	}
	if _, err := reads.Exec(ctx); err != nil && !redis.HasErrorPrefix(err, "WRONGTYPE") {
		return err
	}
	pipe := tx.TxPipeline()
	for i, c := range changes {
		now, err := rows[i].Result()
		exists := len(now) > 0
		delete(now, "NULL")
		if err == nil && (exists != (c.Before != nil) || !maps.Equal(now, c.Before)) {
			return redis.TxFailedErr
		}
		if c.After == nil || err != nil { // or the key is not a hash
			pipe.Del(ctx, c.Key)
		}
		if c.After != nil {
			queueRow(ctx, pipe, c)
		}
	}
	_, err := pipe.Exec(ctx)
	return err
}

// queueRow writes a row without deleting it first, which other watchers would
// take for its removal.
func queueRow(ctx context.Context, pipe redis.Pipeliner, c Change) {
	row := c.After
	if len(row) == 0 {
		row = map[string]string{"NULL": "NULL"}
	}
	pipe.HSet(ctx, c.Key, row)
	if c.Before != nil {
		gone := slices.DeleteFunc(append(slices.Collect(maps.Keys(c.Before)), "NULL"), func(name string) bool { return row[name] != "" })
		if len(gone) > 0 {
			pipe.HDel(ctx, c.Key, gone...)
		}
	}
}
