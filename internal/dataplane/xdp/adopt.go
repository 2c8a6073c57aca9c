package xdp

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// ErrBusy means that a running process has the switch, or one of its ports.
var ErrBusy = errors.New("in use by another Prism switch")

// claimPatience lets a process that has just been killed finish dying.
const claimPatience = time.Second

// claim takes a lock that, like the ports, belongs to the network namespace, and
// ends with the process. It is an abstract socket's name.
func claim(name string) (io.Closer, error) {
	for deadline := time.Now().Add(claimPatience); ; time.Sleep(claimPatience / 50) {
		socket, err := net.ListenPacket("unixgram", "@prism/"+name)
		if !errors.Is(err, unix.EADDRINUSE) {
			return socket, err
		}
		if time.Now().After(deadline) {
			return nil, ErrBusy
		}
	}
}

// claimTables claims a switch, which is known by the id of its shared map.
func claimTables(id ebpf.MapID) (io.Closer, error) { return claim(fmt.Sprint("tables/", id)) }

func mapID(m *ebpf.Map) (ebpf.MapID, error) {
	info, err := m.Info()
	if err != nil {
		return 0, err
	}
	id, _ := info.ID()
	return id, nil
}

// mapsOn returns the ids of the maps of Prism's program on a link, by name. It
// returns nil if the link has no XDP program, or somebody else's.
func mapsOn(link netlink.Link) (map[string]ebpf.MapID, error) {
	if programOn(link) == 0 {
		return nil, nil
	}
	program, err := ebpf.NewProgramFromID(programOn(link))
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("look at the XDP program on %s, which takes root: %w", link.Attrs().Name, err)
	}
	defer func() { _ = program.Close() }()
	info, err := program.Info()
	if err != nil || info.Name != prismProgPrismSwitch {
		return nil, err
	}
	ids, _ := info.MapIDs()
	byName := map[string]ebpf.MapID{}
	for _, id := range ids {
		m, err := ebpf.NewMapFromID(id)
		if err != nil {
			return nil, err
		}
		about, err := m.Info()
		if err = errors.Join(err, m.Close()); err != nil {
			return nil, err
		}
		byName[about.Name] = id
	}
	return byName, nil
}

// predecessor is the switch that an earlier process has left on the ports. All
// but ports is zero if there is none.
type predecessor struct {
	id    ebpf.MapID
	claim io.Closer
	maps  map[string]*ebpf.Map
	ports map[string]uint16
}

// findPredecessor looks on the ports that are asked for, and on those that the
// state directory has a record of. If it knows of no port, it looks on all.
func findPredecessor(o Options) (*predecessor, error) {
	old := &predecessor{ports: readRecord(o.StateDir)}
	anywhere := o.StateDir != "" && o.Ports == nil && old.ports == nil
	links, err := listLinks()
	if err != nil {
		return nil, err
	}
	for _, link := range links {
		name := link.Attrs().Name
		_, asked := o.Ports[name]
		if _, recorded := old.ports[name]; !asked && !recorded && !anywhere {
			continue
		}
		ids, err := mapsOn(link)
		if err != nil {
			return nil, err
		} else if ids == nil {
			continue
		}
		old.id = ids[prismMapShared]
		if old.claim, err = claimTables(old.id); err != nil {
			return nil, fmt.Errorf("port %s: %w", name, err)
		}
		if err = old.openMaps(ids); err == nil && anywhere {
			err = old.recoverPorts(links)
		}
		if err != nil {
			old.closeMaps()
			return nil, errors.Join(err, old.claim.Close())
		}
		break
	}
	return old, nil
}

func (old *predecessor) openMaps(ids map[string]ebpf.MapID) error {
	old.maps = map[string]*ebpf.Map{}
	for name, id := range ids {
		m, err := ebpf.NewMapFromID(id)
		if err != nil {
			return fmt.Errorf("open map %s: %w", name, err)
		}
		old.maps[name] = m
	}
	return nil
}

func (old *predecessor) closeMaps() {
	for _, m := range old.maps {
		_ = m.Close()
	}
}

// recoverPorts reads the ports from the switch itself, for want of a record.
func (old *predecessor) recoverPorts(links []netlink.Link) error {
	table := old.maps[prismMapPortById]
	if table == nil || !old.hasOurLayout() {
		return nil
	}
	names := map[uint32]string{}
	for _, link := range links {
		names[uint32(link.Attrs().Index)] = link.Attrs().Name
	}
	old.ports = map[string]uint16{}
	return scan(table, func(id uint32, port *prismPort) {
		if name, ok := names[port.Ifindex]; ok {
			old.ports[name] = uint16(id)
		}
	})
}

// hasOurLayout reads the first word of the shared map, which every layout keeps.
func (old *predecessor) hasOurLayout() bool {
	shared := old.maps[prismMapShared]
	if shared == nil {
		return false
	}
	value, err := shared.LookupBytes(uint32(0))
	return err == nil && len(value) >= 4 && native.Uint32(value) == uint32(prismSizeLAYOUT)
}

// tablesFor returns the maps that spec is to be loaded on, or why they do not fit.
func (old *predecessor) tablesFor(spec *ebpf.CollectionSpec) (map[string]*ebpf.Map, error) {
	if !old.hasOurLayout() {
		return nil, fmt.Errorf("the tables on the ports are not of layout %d", prismSizeLAYOUT)
	}
	tables := map[string]*ebpf.Map{}
	for name, want := range spec.Maps {
		if name == prismMapPunts || strings.HasPrefix(name, ".") { // the process's own, and the program's
			continue
		}
		have := old.maps[name]
		if have == nil && name == prismMapLease {
			continue // the first release has none, so it starts empty
		} else if have == nil {
			return nil, fmt.Errorf("the switch on the ports has no table %s", name)
		}
		if name == prismMapEvents {
			want.MaxEntries = have.MaxEntries()
		}
		if err := want.Compatible(have); err != nil {
			return nil, fmt.Errorf("table %s: %w", name, err)
		}
		tables[name] = have
	}
	return tables, nil
}

// record is what the state directory holds. It only says where to look: without
// it, the switch is still found on its ports.
type record struct {
	Version int               `json:"version"`
	Ports   map[string]uint16 `json:"ports"`
}

const (
	recordName    = "switch.json"
	recordVersion = 1
)

func readRecord(dir string) map[string]uint16 {
	if dir == "" {
		return nil
	}
	var r record
	text, err := os.ReadFile(filepath.Join(dir, recordName))
	if err != nil || json.Unmarshal(text, &r) != nil || r.Version != recordVersion || checkPorts(r.Ports) != nil {
		return nil
	}
	return r.Ports
}

func writeRecord(dir string, ports map[string]uint16) error {
	text, err := json.Marshal(record{recordVersion, ports})
	if err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	path := filepath.Join(dir, recordName)
	if err := os.WriteFile(path+".new", text, 0o600); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}
