package statedb

import (
	"context"
	"runtime"

	"github.com/redis/go-redis/v9"

	"github.com/prism-lb/prism/pkg/sonic"
)

// batchRows bounds one transaction, so that Redis stays free for its other
// users. It also bounds the work between two chances for other goroutines to run.
const batchRows = 250

// A batch sends commands in order, those of batchRows rows to a transaction.
// After an error it sends no more.
type batch struct {
	db    *sonic.DB
	words []any // of all commands; kept from one transaction to the next
	ends  []int // of each command in words
	rows  int
	err   error
}

// add queues a command.
func (b *batch) add(command, key any, args ...any) {
	b.words = append(append(b.words, command, key), args...)
	b.ends = append(b.ends, len(b.words))
}

// endRow follows a row's commands, even if it needed none.
func (b *batch) endRow(ctx context.Context) {
	if b.rows++; b.rows == batchRows {
		b.send(ctx)
		runtime.Gosched()
	}
}

func (b *batch) send(ctx context.Context) {
	if b.err == nil && len(b.ends) > 0 {
		_, b.err = b.db.TxPipelined(ctx, func(tx redis.Pipeliner) error {
			start := 0
			for _, end := range b.ends {
				_ = tx.Process(ctx, redis.NewIntCmd(ctx, b.words[start:end]...)) // it only queues
				start = end
			}
			return nil
		})
	}
	clear(b.words) // they point into a report
	b.words, b.ends, b.rows = b.words[:0], b.ends[:0], 0
}

// finish sends what is left, and returns the first error since the last finish.
func (b *batch) finish(ctx context.Context) (err error) {
	b.send(ctx)
	err, b.err = b.err, nil
	return err
}
