package cli

import (
	"cmp"
	"context"
	"fmt"
	"os"

	"github.com/prism-lb/prism/internal/agent/admin"
	"github.com/prism-lb/prism/pkg/sonic"
)

// app holds the flags that every command shares. They are set by the time a
// command's RunE is called.
type app struct {
	dbConfigFlag string
}

// dbConfigPath returns where database_config.json should be.
func (a *app) dbConfigPath() string {
	return cmp.Or(a.dbConfigFlag, os.Getenv("PRISM_DB_CONFIG"), sonic.DefaultConfigPath)
}

// open connects to one of SONiC's databases, and checks that it answers.
func (a *app) open(ctx context.Context, name string) (*sonic.DB, error) {
	layout, err := sonic.LoadConfig(a.dbConfigPath())
	if err != nil {
		return nil, fmt.Errorf("%w; name SONiC's database_config.json with --db-config or PRISM_DB_CONFIG", err)
	}
	db, err := layout.Open(name)
	if err != nil {
		return nil, err
	}
	if err := db.Ping(ctx).Err(); err != nil {
		_ = db.Close()
		return nil, fmt.Errorf("cannot reach %s: %w", name, err)
	}
	return db, nil
}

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
