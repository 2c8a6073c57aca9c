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

// admit puts in force as many of the wishes, which are sorted, as the rules
// allow; all of them, if together they are valid. Rows in force go first, so
// that a newcomer never displaces one.
func (l *ledger) admit(wishes []version) faults {
	refused := faults{}
	var edits, vips, others []version
	for _, v := range wishes {
		if _, ok := l.rows[v.id]; !ok && v.id.Table == schema.VIP {
			vips = append(vips, v)
		} else if !ok {
			others = append(others, v)
		} else if fault := l.replace(v)[v.id]; fault != nil {
			edits, refused[v.id] = append(edits, v), fault
		}
	}
	// Some edits fit only together, as when two VIPs swap addresses.
	for try := 0; try < maxTries && len(edits) > 1; try++ {
		failed := l.replace(edits...)
		if len(failed) == 0 {
			for _, v := range edits {
				delete(refused, v.id)
			}
			break
		}
		edits = slices.DeleteFunc(edits, func(v version) bool { return failed[v.id] != nil })
	}
	l.addAll(others, refused)
	l.addAll(vips, refused)
	for _, v := range vips {
		if refused[v.id] != nil {
			l.addFirstVIP(v, refused)
		}
	}
	return refused
}

func (l *ledger) addAll(rows []version, refused faults) {
	for _, v := range rows {
		if fault := l.add(v); fault != nil {
			refused[v.id] = fault
		}
	}
}

// replace puts all of the sorted rows in force or, if any is refused, none.
func (l *ledger) replace(rows ...version) faults {
	var old []version
	for _, v := range rows {
		if was := l.remove(v.id); was.value != nil {
			old = append(old, was)
		}
	}
	refused := faults{}
	if l.addAll(rows, refused); len(refused) > 0 {
		for _, v := range rows {
			l.remove(v.id)
		}
		l.addAll(old, faults{}) // they agreed before
	}
	return refused
}

// addFirstVIP adds a VIP to a pool that has none, and refuses the servers that
// do not suit it. They carry no traffic yet, and had the VIP come first they
// would have been the ones refused.
func (l *ledger) addFirstVIP(v version, refused faults) {
	pool := v.value.(config.VIP).Pool
	m := l.pool(pool)
	if len(m.vips) > 0 {
		return
	}
	var dips []version
	for _, d := range m.sorted() {
		dips = append(dips, l.remove(schema.ID{Table: schema.DIP, Pool: pool, Name: d.Name}))
	}
	delete(refused, v.id)
	l.addAll(append([]version{v}, dips...), refused)
}
