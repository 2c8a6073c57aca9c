package resolver

import (
	"maps"
	"slices"
	"strings"

	"github.com/prism-lb/prism/pkg/config"
)

// members are the rows that name a pool.
type members struct {
	vips []string
	dips map[string]config.DIP

	listed  []config.DIP    // what sorted last returned; snapshots share it
	changed map[string]bool // the servers that have come, gone or changed since
}

func newMembers() *members {
	return &members{dips: map[string]config.DIP{}, changed: map[string]bool{}}
}

func (m *members) put(d config.DIP) { m.dips[d.Name], m.changed[d.Name] = d, true }

func (m *members) drop(name string) {
	delete(m.dips, name)
	m.changed[name] = true
}

// sorted returns the servers in order of name. Nobody may change the list. A new
// one is merged from the last, so one change costs a copy and not a sort.
func (m *members) sorted() []config.DIP {
	if len(m.changed) == 0 {
		return m.listed
	}
	rest, merged := m.listed, slices.Grow([]config.DIP(nil), len(m.dips))
	for _, name := range slices.Sorted(maps.Keys(m.changed)) {
		i, found := slices.BinarySearchFunc(rest, name, func(d config.DIP, name string) int { return strings.Compare(d.Name, name) })
		merged, rest = append(merged, rest[:i]...), rest[i:]
		if found {
			rest = rest[1:]
		}
		if d, ok := m.dips[name]; ok {
			merged = append(merged, d)
		}
	}
	m.listed, m.changed = append(merged, rest...), map[string]bool{}
	return m.listed
}
