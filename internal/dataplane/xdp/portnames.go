package xdp

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/sys/unix"
)

const maxPorts = 1024

// ParsePorts reads ports that are given as NAME or NAME=ID. The id defaults to the
// number that ends the name, so Ethernet4 is 4. A port whose name has none, or
// one that another has too, gets a spare id from 65535 down: it is balanced like
// the rest, but no next hop will name it.
func ParsePorts(specs []string) (map[string]uint16, error) {
	if len(specs) > maxPorts {
		return nil, fmt.Errorf("%d ports are more than the limit of %d", len(specs), maxPorts)
	}
	ports, claims := map[string]uint16{}, map[uint16]int{}
	var implied []string
	for _, spec := range specs {
		name, digits, explicit := strings.Cut(strings.TrimSpace(spec), "=")
		if _, twice := ports[name]; twice {
			return nil, fmt.Errorf("port %q is given twice", name)
		}
		if !explicit {
			digits, implied = name[len(strings.TrimRight(name, "0123456789")):], append(implied, name)
		}
		id, err := strconv.ParseUint(digits, 10, 16)
		if err != nil && explicit {
			return nil, fmt.Errorf("port %q: the id %q is not a number from 0 to 65535", name, digits)
		} else if err != nil {
			id = math.MaxUint16
		}
		ports[name] = uint16(id)
		claims[uint16(id)]++
	}
	spare := uint16(math.MaxUint16)
	for _, name := range slices.Sorted(slices.Values(implied)) {
		if claims[ports[name]] > 1 {
			for claims[spare] > 0 {
				spare--
			}
			ports[name], claims[spare] = spare, 1
		}
	}
	return ports, checkPorts(ports)
}

func checkPorts(ports map[string]uint16) error {
	if len(ports) > maxPorts {
		return fmt.Errorf("%d ports are more than the limit of %d", len(ports), maxPorts)
	}
	owners := map[uint16]string{}
	for _, name := range slices.Sorted(maps.Keys(ports)) {
		if name == "" || len(name) >= unix.IFNAMSIZ || strings.ContainsAny(name, "/:") ||
			strings.ContainsFunc(name, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }) {
			return fmt.Errorf("%q cannot be the name of an interface", name)
		}
		if other, taken := owners[ports[name]]; taken {
			return fmt.Errorf("ports %s and %s both have the id %d", other, name, ports[name])
		}
		owners[ports[name]] = name
	}
	return nil
}
