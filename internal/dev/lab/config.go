package lab

import (
	"context"
	"fmt"
	"net/netip"

	"github.com/redis/go-redis/v9"

	"github.com/prism-lb/prism/pkg/sonic"
)

// PublishRoutes writes the rows in which SONiC's daemons would describe the
// switch's ports, addresses, routes and neighbours.
func (s *Switch) PublishRoutes(ctx context.Context) error {
	if err := s.Redis.DB(sonic.ConfigDB).HSet(ctx, "DEVICE_METADATA|localhost", "mac", RouterMAC.String()).Err(); err != nil {
		return err
	}
	db := s.Redis.DB(sonic.ApplDB)
	_, err := db.TxPipelined(ctx, func(tx redis.Pipeliner) error {
		for _, p := range s.ports {
			name := p.name()
			tx.HSet(ctx, db.Key("PORT_TABLE", name), "admin_status", "up", "oper_status", "up", "mtu", "1500")
			tx.HSet(ctx, db.Key("INTF_TABLE", name), "mac_addr", "00:00:00:00:00:00")
			for _, f := range families {
				own := f.address(p.peer.subnet, gateway)
				tx.HSet(ctx, db.Key("INTF_TABLE", name, own.String()), "scope", "global", "family", f.String())
				tx.HSet(ctx, db.Key("ROUTE_TABLE", own.Masked().String()),
					"nexthop", f.everywhere().Addr().String(), "ifname", name, "protocol", "kernel")
				tx.HSet(ctx, db.Key("NEIGH_TABLE", name, p.peer.Addr(f).String()), "neigh", p.peer.MAC().String(), "family", f.String())
			}
		}
		return nil
	})
	return err
}

// Set writes fields and their values to a row of CONFIG_DB.
func (s *Switch) Set(ctx context.Context, key string, fields ...string) error {
	return s.Redis.DB(sonic.ConfigDB).HSet(ctx, key, fields).Err()
}

// AddVIP writes a VIP with any further fields, and a pool of its name with the servers.
func (s *Switch) AddVIP(ctx context.Context, name string, vip netip.AddrPort, servers []*Server, fields ...string) error {
	f := IPv4
	if vip.Addr().Is6() {
		f = IPv6
	}
	_, err := s.Redis.DB(sonic.ConfigDB).TxPipelined(ctx, func(tx redis.Pipeliner) error {
		for _, server := range servers {
			tx.HSet(ctx, server.Key(name), "address", server.Addr(f).String())
		}
		tx.HSet(ctx, "PRISM_VIP|"+name, append([]string{"address", vip.Addr().String(), "port", fmt.Sprint(vip.Port())}, fields...))
		return nil
	})
	return err
}

// Key returns the key of the server's CONFIG_DB row in a pool.
func (s *Server) Key(pool string) string { return "PRISM_DIP|" + pool + "|" + s.Name }
