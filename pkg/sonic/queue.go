package sonic

import (
	"context"
	"fmt"

	"github.com/redis/go-redis/v9"
)

// SONiC's queue for a table T has four parts: the set T_KEY_SET of rows with
// pending work, the set T_DEL_SET of those to delete first, a hash _T:<key> of
// pending fields for each row, and the channel T_CHANNEL@<database id>. The
// consumer alone writes the visible row T:<key>.

// KEYS: key set, delete set, pending hash. ARGV: channel, key, delete first, then fields and values.
var produceScript = redis.NewScript(`
if ARGV[3] == '1' then
  redis.call('SADD', KEYS[2], ARGV[2])
  redis.call('DEL', KEYS[3])
end
for i = 4, #ARGV, 2 do
  redis.call('HSET', KEYS[3], ARGV[i], ARGV[i + 1])
end
if redis.call('SADD', KEYS[1], ARGV[2]) == 1 then
  redis.call('PUBLISH', ARGV[1], 'G')
end
return 0`)

// KEYS: key set, delete set. ARGV: the rows' prefix, the most to pop. A row is
// written before it is deleted, so that watchers hear of the deletion even if
// a flush has taken the row.
var popScript = redis.NewScript(`
local keys = redis.call('SPOP', KEYS[1], ARGV[2])
for _, key in ipairs(keys) do
  local row, pending = ARGV[1] .. key, '_' .. ARGV[1] .. key
  if redis.call('SREM', KEYS[2], key) == 1 then
    redis.call('SET', row, '')
    redis.call('DEL', row)
  end
  local fields = redis.pcall('HGETALL', pending)
  for i = 1, #fields, 2 do
    redis.pcall('HSET', row, fields[i], fields[i + 1])
  end
  redis.call('DEL', pending)
end
return #keys`)

// A Producer queues changes to one table of APPL_DB, as SONiC's
// ProducerStateTable does. They become visible when the table's consumer pops them.
type Producer struct {
	db    *DB
	table string
}

// Producer returns a producer for a table.
func (db *DB) Producer(table string) *Producer { return &Producer{db, table} }

// Set merges fields into a row, and creates the row if need be.
func (p *Producer) Set(ctx context.Context, key string, fields map[string]string) error {
	return p.produce(ctx, key, false, orNull(fields))
}

// Replace makes a row hold these fields and no others, in one step.
func (p *Producer) Replace(ctx context.Context, key string, fields map[string]string) error {
	return p.produce(ctx, key, true, orNull(fields))
}

// Delete removes a row.
func (p *Producer) Delete(ctx context.Context, key string) error {
	return p.produce(ctx, key, true, nil)
}

func (p *Producer) produce(ctx context.Context, key string, deleteFirst bool, fields map[string]string) error {
	args := []any{p.db.channel(p.table), key, deleteFirst}
	for field, value := range fields {
		args = append(args, field, value)
	}
	keys := append(queueSets(p.table), "_"+p.db.Key(p.table, key))
	if err := produceScript.Run(ctx, p.db, keys, args...).Err(); err != nil {
		return fmt.Errorf("%s: queue %q: %w", p.db.name, p.db.Key(p.table, key), err)
	}
	return nil
}

// orNull gives an empty row SONiC's placeholder, since Redis has no empty hash.
func orNull(fields map[string]string) map[string]string {
	if len(fields) == 0 {
		return map[string]string{"NULL": "NULL"}
	}
	return fields
}

func queueSets(table string) []string { return []string{table + "_KEY_SET", table + "_DEL_SET"} }

func (db *DB) channel(table string) string { return table + "_CHANNEL@" + db.id() }

// Consume is the consumer of tables until ctx ends: it moves what producers
// queue into the visible rows, where Watch sees it. It reconnects by itself,
// and tells onError, if that is set, why it had to.
//
// A table has one consumer. Never name a table that orchagent or another
// daemon consumes; they would miss its updates.
func (db *DB) Consume(ctx context.Context, onError func(error), tables ...string) {
	session := func(ctx context.Context) error { return db.consume(ctx, tables) }
	retry(ctx, session, func(err error) {
		if onError != nil {
			onError(fmt.Errorf("%s: %w", db.name, err))
		}
	})
}

func (db *DB) consume(ctx context.Context, tables []string) error {
	var patterns []string
	for _, table := range tables {
		// Before release 202205 the channel had no suffix.
		patterns = append(patterns, globEscaper.Replace(db.channel(table)), globEscaper.Replace(table+"_CHANNEL"))
	}
	sub, err := subscribe(ctx, db, patterns)
	if err != nil {
		return err
	}
	defer sub.close()
	for {
		more := false
		for _, table := range tables {
			n, err := popScript.Run(ctx, db, queueSets(table), table+db.separator, batchSize).Int()
			if err != nil {
				return fmt.Errorf("pop %s: %w", table, err)
			}
			more = more || n == batchSize
		}
		if more {
			continue
		}
		if err := sub.wait(ctx); err != nil {
			return err
		}
	}
}
