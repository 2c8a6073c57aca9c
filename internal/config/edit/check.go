package edit

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/prism-lb/prism/internal/config/resolver"
	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/config"
)

// Check refuses an edit that the agent would refuse, and otherwise returns what
// its user should know. A clash that was there before does not stand in its way,
// unless a file repeats it. Force allows a change that cuts a VIP's connections.
func (e *Edit) Check(ctx context.Context, force bool) (notes []string, err error) {
	r := resolver.New(nil)
	before, wereBad := r.Resolve(e.before, e.appl)
	after, bad := r.Resolve(e.after, e.appl)
	known := map[config.RowError]bool{}
	for _, fault := range wereBad {
		known[*fault] = true
	}
	bad = slices.DeleteFunc(bad, func(fault *config.RowError) bool {
		id, appl := schema.ParseKey(fault.Key)
		if appl { // what a controller has left of a deleted row does not count
			return known[*fault] || e.named[id] && e.after[id.Key()] == nil
		}
		if known[*fault] && e.named[id] {
			notes = append(notes, "as before, "+fault.Reason)
		}
		return known[*fault] && (e.file == nil || !e.file.Tables[id.Table])
	})
	if len(bad) == 0 && !force {
		if bad, err = e.reshaped(ctx, before, after); err != nil {
			return nil, err
		}
	}
	switch {
	case len(bad) == 0:
		return append(notes, e.notes(after)...), nil
	case e.file != nil:
		return nil, e.file.Explain(bad)
	}
	return nil, errors.New(bad[0].Reason)
}

// shape is what decides where a VIP's connections hash to, and what they look like.
type shape struct {
	address, mode string
	port          uint16
	bins          int
}

func shapeOf(v config.VIP) shape { return shape{v.Address.String(), string(v.Mode), v.Port, v.Bins} }

// reshaped finds the VIPs that have connections and would get a new shape.
// Going back to the shape in force, after a change that the agent refused, is fine.
func (e *Edit) reshaped(ctx context.Context, before, after config.Config) ([]*config.RowError, error) {
	running, err := statedb.ReadVIPs(ctx, e.dbs.State)
	if err != nil {
		return nil, err
	}
	var bad []*config.RowError
	for _, v := range running {
		next, ok := after.VIPs[v.Name]
		if ok && v.Connections > 0 && shapeOf(next) != shapeOf(before.VIPs[v.Name]) && shapeOf(next) != (shape{v.Address, v.Mode, v.Port, v.Bins}) {
			bad = append(bad, &config.RowError{
				Key: schema.ID{Table: schema.VIP, Name: v.Name}.Key(),
				Reason: fmt.Sprintf("a change of address, port, mode or bins would cut the connections of VIP %s, which has %d; "+
					"wait until it has none, or add --force", v.Name, v.Connections),
			})
		}
	}
	return bad, nil
}

// notes says where the edit will have less effect than its user may think.
func (e *Edit) notes(after config.Config) []string {
	used := map[string]bool{}
	for _, v := range after.VIPs {
		used[v.Pool] = true
	}
	var notes []string
	for _, id := range e.Named() {
		row := e.after[id.Key()]
		if override := e.appl[id.ApplKey()]; override != nil {
			override, _ = id.Table.Clean(override)
			old, _ := id.Table.Clean(e.before[id.Key()])
			maps.DeleteFunc(override, func(name, value string) bool { return row[name] == old[name] || row[name] == value })
			if row == nil {
				notes = append(notes, "a controller still has "+id.ApplKey()+" in APPL_DB")
			} else if len(override) > 0 {
				notes = append(notes, id.ApplKey()+" in APPL_DB overrides "+strings.Join(slices.Sorted(maps.Keys(override)), ", "))
			}
		}
		pool := id.Pool
		if id.Table == schema.Pool {
			pool = id.Name
		}
		if pool != "" && row != nil && !used[pool] {
			notes, used[pool] = append(notes, "no VIP uses pool "+pool+" yet"), true
		}
	}
	return notes
}

// draining reports whether the agent still has a VIP or a server that was deleted.
func (e *Edit) draining(ctx context.Context, id schema.ID) (bool, error) {
	switch id.Table {
	case schema.VIP:
		vips, err := statedb.ReadVIPs(ctx, e.dbs.State)
		return slices.ContainsFunc(vips, func(v statedb.VIP) bool { return v.Name == id.Name && v.Deleted }), err
	case schema.DIP:
		dips, err := statedb.ReadDIPs(ctx, e.dbs.State)
		return slices.ContainsFunc(dips, func(d statedb.DIP) bool {
			return d.Pool == id.Pool && d.Name == id.Name && d.AdminStatus == statedb.AdminDeleted
		}), err
	}
	return false, nil
}
