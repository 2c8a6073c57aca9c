package cli

import (
	"context"

	"github.com/prism-lb/prism/internal/admin"
	"github.com/prism-lb/prism/pkg/sonic"
)

// agent returns a client of the running agent. Its error, or a later call's,
// wraps admin.ErrNoAgent if there is none.
func (a *app) agent(ctx context.Context) (*admin.Client, error) {
	db, err := a.open(ctx, sonic.StateDB)
	if err != nil {
		return nil, err
	}
	defer func() { _ = db.Close() }()
	return admin.Find(ctx, db)
}
