package control

import (
	"context"
	"errors"
	"fmt"

	"github.com/prism-lb/prism/internal/dataplane/xdp"
	"github.com/prism-lb/prism/internal/dev/bench"
	"github.com/prism-lb/prism/internal/dev/model"
)

// DefaultQueue is how many events the XDP switch's ring holds: each takes 16
// bytes, and the ring adds 8.
const DefaultQueue = xdp.DefaultEventBuffer / 24

// Tables says which data plane takes the switch's writes and reads.
type Tables string

// The data planes.
const (
	XDP   Tables = "xdp" // the real program's maps, on no port
	Model Tables = "model"
)

func withTables(ctx context.Context, r *bench.Run, o Options, tables Tables, f func(*rig) error) error {
	switch tables {
	case Model:
		return withRig(ctx, r, o, model.New(model.Options{}), f)
	case XDP:
		plane, err := xdp.Open(xdp.Options{Ports: map[string]uint16{}})
		if err != nil {
			return fmt.Errorf("%w; --tables model needs neither root nor XDP", err)
		}
		return errors.Join(withRig(ctx, r, o, plane, f), plane.Close())
	}
	return fmt.Errorf("tables %q: need %s or %s", tables, XDP, Model)
}
