// Package parse turns rows of Redis into a config.Config, by the same rules as
// the agent.
package parse

import (
	"errors"

	"github.com/prism-lb/prism/internal/config/resolver"
	"github.com/prism-lb/prism/pkg/config"
)

// Rows checks a whole configuration, and fills in its defaults. A row of APPL_DB
// overrides CONFIG_DB's field by field, and rows of other programs' tables are
// ignored. The error joins a *config.RowError for each bad row; the Config then
// holds the others.
func Rows(rows config.Rows) (config.Config, error) {
	c, faults := resolver.New(nil).Resolve(rows, nil)
	errs := make([]error, len(faults))
	for i, fault := range faults {
		errs[i] = fault
	}
	return c, errors.Join(errs...)
}
