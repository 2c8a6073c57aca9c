package embedded

import (
	"maps"
	"testing"
)

func TestChoose(t *testing.T) {
	got, err := choose(
		map[string]uint16{"uplink": 100, "Ethernet8": 2},
		map[string]bool{"front3": true, "absent5": true},
		[]string{"lo", "eth0", "Ethernet4", "Ethernet4.10", "Ethernet8", "front3", "Vlan10"})
	if want := map[string]uint16{"uplink": 100, "Ethernet8": 2, "Ethernet4": 4, "front3": 3}; err != nil || !maps.Equal(got, want) {
		t.Errorf("got %v, %v; want %v", got, err, want)
	}
}
