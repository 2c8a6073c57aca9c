package embedded

import (
	"context"
	"fmt"
	"net"
	"regexp"
	"sync"

	"github.com/prism-lb/prism/internal/dataplane/xdp"
	"github.com/prism-lb/prism/pkg/sonic"
)

// portTable lists a switch's front-panel ports in CONFIG_DB.
const portTable = "PORT"

var sonicName = regexp.MustCompile(`^Ethernet[0-9]+$`)

// choose returns the ports of PRISM_PORT, and those of the interfaces present
// that are in SONiC's PORT table or have its kind of name.
func choose(configured map[string]uint16, listed map[string]bool, present []string) (map[string]uint16, error) {
	var specs []string
	for name, id := range configured {
		specs = append(specs, fmt.Sprintf("%s=%d", name, id))
	}
	for _, name := range present {
		if _, chosen := configured[name]; !chosen && (listed[name] || sonicName.MatchString(name)) {
			specs = append(specs, name)
		}
	}
	return xdp.ParsePorts(specs)
}

// finder keeps track of the ports that the switch should have.
type finder struct {
	Options

	mu     sync.Mutex
	listed map[string]bool // nil until the PORT table has been read
}

func (f *finder) watchPortTable(ctx context.Context) {
	f.ConfigDB.Watch(ctx, sonic.WatchOptions{
		Tables:   []string{portTable},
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

// find returns the ports, or nil while something that names them is unread: a
// port that is left out loses its program.
func (f *finder) find() (map[string]uint16, error) {
	if len(f.Ports) > 0 {
		return xdp.ParsePorts(f.Ports)
	}
	links, err := net.Interfaces()
	if err != nil {
		return nil, fmt.Errorf("listing the interfaces: %w", err)
	}
	present := make([]string, len(links))
	for i, link := range links {
		present[i] = link.Name
	}
	configured, known := f.Configured()
	f.mu.Lock()
	defer f.mu.Unlock()
	if !known || f.listed == nil {
		return nil, nil
	}
	return choose(configured, f.listed, present)
}
