package p4client

import (
	"context"
	"fmt"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/prism-lb/prism/internal/dataplane/p4codec"
	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4rt/p4v1"
	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// Snapshot reads every table but the lease.
func (t *Target) Snapshot(ctx context.Context) (pipeline.Snapshot, error) {
	return t.readTables(ctx, t.program.Tables()...)
}

func (t *Target) readTables(ctx context.Context, tables ...*p4rt.Table) (pipeline.Snapshot, error) {
	var filters []*p4v1.Entity
	for _, table := range tables {
		filters = append(filters, p4codec.TableEntity(&p4v1.TableEntry{TableId: table.ID}))
	}
	s := pipeline.Snapshot{Capacity: t.Capacity(), Features: t.program.Features}
	err := t.client.Read(ctx, filters, func(entity *p4v1.Entity) error {
		entry, err := t.program.Decode(entity, p4codec.Whole)
		s.Add(entry)
		return err
	})
	if err != nil {
		return pipeline.Snapshot{}, fmt.Errorf("read the target's tables: %w", err)
	}
	return s, nil
}

// Lookup returns the installed entry that has the key of the one given, or
// pipeline.ErrNotFound.
func (t *Target) Lookup(ctx context.Context, key pipeline.Entry) (pipeline.Entry, error) {
	filter, err := t.program.Encode(key, p4codec.Key)
	if err != nil {
		return nil, err
	}
	var found pipeline.Entry
	err = t.client.Read(ctx, []*p4v1.Entity{filter}, func(entity *p4v1.Entity) (err error) {
		found, err = t.program.Decode(entity, p4codec.Whole)
		return err
	})
	if err == nil && found == nil || status.Code(err) == codes.NotFound {
		return nil, pipeline.ErrNotFound
	}
	if err != nil {
		return nil, fmt.Errorf("look up %+v in the target: %w", key, err)
	}
	return found, nil
}
