package xdp

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// rollBack puts the first release's program on the ports as that release does: on
// the tables that are there, each of which must have the shape that it knows.
func rollBack(t *testing.T, o Options) {
	t.Helper()
	spec, err := ebpf.LoadCollectionSpec("testdata/first_release.o")
	must(t, err)
	must(t, spec.Variables[prismVarCrcParts].Set(crcParts()))
	old, err := findPredecessor(o)
	must(t, err)
	defer func() { must(t, old.claim.Close()) }()
	defer old.closeMaps()
	tables, err := old.tablesFor(spec)
	must(t, err)
	released, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: tables})
	must(t, err)
	defer released.Close()
	programs := &prismPrograms{PrismSwitch: released.Programs[prismProgPrismSwitch], PrismRelay: released.Programs[prismProgPrismRelay]}
	for name := range o.Ports {
		_, err := attach(linkNamed(t, name), programs, false)
		must(t, err)
	}
}

func TestTablesPassToTheFirstReleaseAndBack(t *testing.T) {
	const firstLayout = 1
	in, out := newHost(t, "Ethernet0"), newHost(t, "Ethernet4")
	o := Options{Ports: twoPorts, StateDir: t.TempDir()}
	p := open(t, o)
	install(t, p, server)
	write(t, p, pipeline.Insert, pipeline.Pin{Sig: sig})
	write(t, p, pipeline.Modify, renew)
	rows := rowsOf(t, p)
	if p.shared.Layout != firstLayout {
		t.Fatalf("the first release would not adopt layout %d", p.shared.Layout)
	}
	must(t, errors.Join(p.SetCookie(42), p.Close()))

	rollBack(t, o)
	crosses(t, in, out, "S")
	if ids, err := mapsOn(linkNamed(t, "Ethernet0")); err != nil || ids[prismMapLease] != 0 {
		t.Fatalf("the first release's maps are %v, %v", ids, err)
	}

	p = open(t, o)
	cookie, _ := p.Cookie()
	if events := drain(p); cookie != 42 || len(events) != 1 || !slices.Equal(rowsOf(t, p), rows) || p.lease.exists() {
		t.Fatalf("cookie %d, events %v, lease %t, tables\n%s", cookie, events, p.lease.exists(), strings.Join(rowsOf(t, p), "\n"))
	}
	write(t, p, pipeline.Modify, renew, heldBin)
	expire(p)
	crosses(t, in, out, "S")
}
