package embedded

import (
	"context"
	"fmt"
	"net"
	"strconv"
	"strings"
	"sync"

	"github.com/prism-lb/prism/pkg/sonic"
)

// sonicPortTable lists a switch's front-panel ports in CONFIG_DB.
const sonicPortTable = "PORT"

// choose returns the ports that exist now, with their P4 numbers. Those are the
// ones that the command line names or, without any, those in PRISM_PORT, in
// SONiC's PORT table, and with SONiC's kind of name.
func choose(named, configured map[string]uint16, listed map[string]bool, present []string) map[string]uint16 {
	ports := map[string]uint16{}
	for _, name := range present {
		id, isNamed := named[name]
		own, isConfigured := configured[name]
		digits, err := strconv.ParseUint(name[len(strings.TrimRight(name, "0123456789")):], 10, 16)
		switch {
		case len(named) > 0:
			if isNamed {
				ports[name] = id
			}
		case isConfigured:
			ports[name] = own
		case err == nil && (listed[name] || name == fmt.Sprint("Ethernet", digits)):
			ports[name] = uint16(digits)
		}
	}
	return ports
}

// ParsePorts reads ports that are given as NAME=NUMBER, or as a NAME that ends in its number.
func ParsePorts(specs []string) (map[string]uint16, error) {
	ports := map[string]uint16{}
	for _, spec := range specs {
		name, digits, explicit := strings.Cut(spec, "=")
		if !explicit {
			digits = name[len(strings.TrimRight(name, "0123456789")):]
		}
		id, err := strconv.ParseUint(digits, 10, 16)
		if err != nil || name == "" {
			return nil, fmt.Errorf("port %q: give NAME=NUMBER, or a name that ends in its P4 port number", spec)
		}
		ports[name] = uint16(id)
	}
	return ports, nil
}

// finder keeps track of the ports that the switch should have.
type finder struct {
	Options
	named map[string]uint16

	mu     sync.Mutex
	listed map[string]bool // nil until the PORT table has been read
}

func (f *finder) watchPortTable(ctx context.Context) {
	f.ConfigDB.Watch(ctx, sonic.WatchOptions{
		Tables:   []string{sonicPortTable},
		Unmarked: func() bool { return true },
		OnChange: func(changes []sonic.Change) {
			f.mu.Lock()
			defer f.mu.Unlock()
			if f.listed == nil {
				f.listed = map[string]bool{}
			}
			for _, c := range changes {
				f.listed[c.Key] = c.Row != nil || c.Lost
			}
		},
	})
}

// find returns the ports, and whether all that names them has been read.
func (f *finder) find() (ports map[string]uint16, sure bool, err error) {
	links, err := net.Interfaces()
	present := make([]string, len(links))
	for i, link := range links {
		present[i] = link.Name
	}
	configured, known := f.Configured()
	f.mu.Lock()
	defer f.mu.Unlock()
	return choose(f.named, configured, f.listed, present), len(f.named) > 0 || known && f.listed != nil, err
}
