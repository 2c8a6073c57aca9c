package sonic

import (
	"context"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"
)

// batchSize bounds one exchange with Redis, which serves nobody else meanwhile.
const batchSize = 512

// ReadTables returns every row of the tables, by Redis key. Rows are as
// described under Change.
func (db *DB) ReadTables(ctx context.Context, tables ...string) (map[string]map[string]string, error) {
	rows := map[string]map[string]string{}
	err := db.scan(ctx, tables, func(keys []string) error { return db.read(ctx, keys, rows) })
	if err != nil {
		return nil, err
	}
	for key, row := range rows {
		if row == nil {
			delete(rows, key)
		}
	}
	return rows, nil
}

// scan walks the database once, whatever the number of tables, and hands their
// keys to page.
func (db *DB) scan(ctx context.Context, tables []string, page func(keys []string) error) error {
	if len(tables) == 0 {
		return nil
	}
	prefix := tables[0] + db.separator
	for _, table := range tables[1:] {
		for !strings.HasPrefix(table+db.separator, prefix) {
			prefix = prefix[:len(prefix)-1]
		}
	}
	for cursor := uint64(0); ; {
		keys, next, err := db.Scan(ctx, cursor, globEscaper.Replace(prefix)+"*", 2*batchSize).Result()
		if err != nil {
			return err
		}
		keys = slices.DeleteFunc(keys, func(key string) bool {
			return !slices.ContainsFunc(tables, func(table string) bool { return strings.HasPrefix(key, table+db.separator) })
		})
		if err := page(keys); err != nil {
			return err
		}
		if cursor = next; cursor == 0 {
			return nil
		}
	}
}

var globEscaper = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`)

// read stores each key's row in rows, and nil for a key that does not exist.
func (db *DB) read(ctx context.Context, keys []string, rows map[string]map[string]string) error {
	for batch := range slices.Chunk(keys, batchSize) {
		pipe := db.Pipeline()
		replies := make([]*redis.MapStringStringCmd, len(batch))
		for i, key := range batch {
			replies[i] = pipe.HGetAll(ctx, key)
		}
		if _, err := pipe.Exec(ctx); err != nil && !wrongType(err) {
			return err
		}
		for i, reply := range replies {
			row, err := reply.Result()
			switch {
			case wrongType(err):
				row = map[string]string{"WRONGTYPE": "not a hash"}
			case err != nil:
				return err
			case len(row) == 0:
				row = nil
			}
			delete(row, "NULL")
			rows[batch[i]] = row
		}
	}
	return nil
}

func wrongType(err error) bool { return err != nil && redis.HasErrorPrefix(err, "WRONGTYPE") }
