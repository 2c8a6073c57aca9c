package p4client_test

import (
	"net"
	"testing"

	"github.com/prism-lb/prism/internal/dataplane/p4client"
	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dev/devicetest"
	"github.com/prism-lb/prism/internal/dev/model"
)

func TestMutualTLS(t *testing.T) {
	identity := func(host byte) p4rt.Security { return devicetest.Identity(t, net.IPv4(127, 0, 0, host)) }
	device, agent, stranger, misnamed := identity(1), identity(1), identity(1), identity(2)
	trusting := func(s, other p4rt.Security) p4rt.Security {
		s.CAFile = other.CertFile
		return s
	}
	for name, c := range map[string]struct {
		server, client p4rt.Security
		admitted       bool
	}{
		"each trusts the other":  {trusting(device, agent), trusting(agent, device), true},
		"unknown client":         {trusting(device, agent), trusting(stranger, device), false},
		"unknown server":         {trusting(stranger, agent), trusting(agent, device), false},
		"server of another name": {trusting(misnamed, agent), trusting(agent, misnamed), false},
		"plain client":           {trusting(device, agent), p4rt.Security{Insecure: true}, false},
		"plain server":           {p4rt.Security{}, trusting(agent, device), false},
	} {
		plane := model.New(model.Options{})
		address, _ := devicetest.ServeAt(t, plane, "127.0.0.1:0", c.server)
		driver, err := p4client.Connect(t.Context(), p4client.Options{Address: address, Security: c.client})
		if err == nil {
			driver.Close()
		}
		if _, loaded := plane.Cookie(); (err == nil) != c.admitted || loaded != c.admitted {
			t.Errorf("%s: %v, pipeline loaded: %v", name, err, loaded)
		}
	}
}
