package resolver

import (
	"slices"

	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/pkg/config"
)

// maxTries bounds the searches for changes that fit only after one another.
const maxTries = 8

// faults holds the reason for each row that was refused.
type faults map[schema.ID]*schema.Fault

// admit puts in force as many of the wanted rows, which are sorted, as the rules
// allow; all of them, if together they are valid. Rows in force go first, so
// that a newcomer never displaces one.
func (a *acceptedRows) admit(wanted []version) faults {
	refused := faults{}
	var edits, vips, others []version
	for _, v := range wanted {
		if _, ok := a.rows[v.id]; !ok && v.id.Table == schema.VIP {
			vips = append(vips, v)
		} else if !ok {
			others = append(others, v)
		} else if fault := a.replace(v)[v.id]; fault != nil {
			edits, refused[v.id] = append(edits, v), fault
		}
	}
	// Some edits fit only together, as when two VIPs swap addresses.
	for try := 0; try < maxTries && len(edits) > 1; try++ {
		failed := a.replace(edits...)
		if len(failed) == 0 {
			for _, v := range edits {
				delete(refused, v.id)
			}
			break
		}
		edits = slices.DeleteFunc(edits, func(v version) bool { return failed[v.id] != nil })
	}
	a.addAll(others, refused)
	a.addAll(vips, refused)
	for _, v := range vips {
		if refused[v.id] != nil {
			a.addFirstVIP(v, refused)
		}
	}
	return refused
}

func (a *acceptedRows) addAll(rows []version, refused faults) {
	for _, v := range rows {
		if fault := a.add(v); fault != nil {
			refused[v.id] = fault
		}
	}
}

// replace puts all of the sorted rows in force or, if any is refused, none.
func (a *acceptedRows) replace(rows ...version) faults {
	var old []version
	for _, v := range rows {
		if was := a.remove(v.id); was.value != nil {
			old = append(old, was)
		}
	}
	refused := faults{}
	if a.addAll(rows, refused); len(refused) > 0 {
		for _, v := range rows {
			a.remove(v.id)
		}
		a.addAll(old, faults{}) // they agreed before
	}
	return refused
}

// addFirstVIP adds a VIP to a pool that has none, and refuses the servers that
// do not suit it. They carry no traffic yet, and had the VIP come first they
// would have been the ones refused.
func (a *acceptedRows) addFirstVIP(v version, refused faults) {
	pool := v.value.(config.VIP).Pool
	m := a.pool(pool)
	if len(m.vips) > 0 {
		return
	}
	var dips []version
	for _, d := range m.sorted() {
		dips = append(dips, a.remove(schema.ID{Table: schema.DIP, Pool: pool, Name: d.Name}))
	}
	delete(refused, v.id)
	a.addAll(append([]version{v}, dips...), refused)
}
