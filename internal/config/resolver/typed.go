package resolver

import (
	"cmp"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/pkg/config"
)

func faultf(field, format string, args ...any) *schema.Fault {
	return &schema.Fault{Field: field, Err: fmt.Errorf(format, args...)}
}

// port is a row of PRISM_PORT.
type port uint16

// fields reads a row from clean layers, so nothing can fail to parse.
type fields struct {
	table *schema.Table
	layers
}

func (f fields) text(name string) string {
	if value := cmp.Or(f.appl[name], f.config[name]); value != "" {
		return value
	}
	field, _ := f.table.Field(name)
	return field.Default
}

func (f fields) number(name string) uint64 {
	n, _ := strconv.ParseUint(cmp.Or(f.text(name), "0"), 10, 64)
	return n
}

func (f fields) seconds(name string) time.Duration {
	return time.Duration(f.number(name)) * time.Second
}

func (f fields) millis(name string) time.Duration {
	return time.Duration(f.number(name)) * time.Millisecond
}

func (f fields) address(name string) netip.Addr {
	addr, _ := netip.ParseAddr(f.text(name))
	return addr
}

// missing reports a field that the row needs and lacks.
func missing(id schema.ID, l layers) *schema.Fault {
	f := fields{id.Table, l}
	for i := range id.Table.Fields {
		if field := &id.Table.Fields[i]; field.Required && f.text(field.Name) == "" {
			return faultf(field.Name, "%s is missing; set it to %s", field.Name, field.Values())
		}
	}
	if id.Table == schema.DIP && f.text("address") == "" {
		if _, err := schema.ParseAddress(id.Name); err != nil {
			return faultf("address", "address is missing, and the name %q cannot stand for it: %v", id.Name, err)
		}
	}
	return nil
}

// typed returns the Global, port, Pool, VIP or DIP that a row stands for.
func typed(id schema.ID, l layers) (any, *schema.Fault) {
	if fault := missing(id, l); fault != nil {
		return nil, fault
	}
	switch f := (fields{id.Table, l}); id.Table {
	case schema.Global:
		return typedGlobal(f)
	case schema.Port:
		return port(f.number("id")), nil
	case schema.Pool:
		return typedPool(id.Name, f), nil
	case schema.VIP:
		return typedVIP(id.Name, f)
	default:
		return typedDIP(id.Name, f), nil
	}
}

func typedVIP(name string, f fields) (config.VIP, *schema.Fault) {
	v := config.VIP{
		Name:             name,
		Address:          f.address("address"),
		Port:             uint16(f.number("port")),
		Pool:             cmp.Or(f.text("pool"), name),
		Mode:             config.Mode(f.text("mode")),
		VNI:              uint32(f.number("vni")),
		Bins:             int(f.number("bins")),
		BinSelection:     config.Selection(f.text("bin_selection")),
		IdleTimeout:      f.seconds("idle_timeout"),
		RelearnTimeout:   f.seconds("relearn_timeout"),
		ReturnPath:       config.ReturnPath(f.text("return_path")),
		HalfCloseTimeout: f.seconds("half_close_timeout"),
		SYNRateLimit:     uint32(f.number("syn_rate_limit")),
		Advertise:        f.text("advertise") == "true",
	}
	switch {
	case v.Mode == config.ModeVXLAN && v.VNI == 0:
		return v, faultf("mode", `mode "vxlan" needs a vni; set one`)
	case v.Mode == config.ModeNAT && v.ReturnPath == config.ReturnDirect:
		return v, faultf("return_path", `return_path "direct" cannot work in mode nat, which must rewrite the replies; use mode nexthop or vxlan`)
	}
	return v, nil
}

func typedDIP(name string, f fields) config.DIP {
	d := config.DIP{
		Name:        name,
		Address:     f.address("address"),
		Port:        uint16(f.number("port")),
		Weight:      uint16(f.number("weight")),
		AdminStatus: config.AdminStatus(f.text("admin_status")),
	}
	if !d.Address.IsValid() {
		d.Address, _ = schema.ParseAddress(name) // missing has checked it
	}
	return d
}

func typedPool(name string, f fields) config.Pool {
	return config.Pool{
		Name:           name,
		HealthCheck:    config.HealthCheck(f.text("health_check")),
		HealthPort:     uint16(f.number("health_port")),
		HealthPath:     f.text("health_path"),
		HealthInterval: f.millis("health_interval_ms"),
		HealthTimeout:  f.millis("health_timeout_ms"),
		HealthRise:     int(f.number("health_rise")),
		HealthFall:     int(f.number("health_fall")),
		OnFailure:      config.OnFailure(f.text("on_failure")),
		AllFailed:      config.AllFailed(f.text("all_failed")),
		DrainTimeout:   f.seconds("drain_timeout"),
		SlowStart:      f.seconds("slow_start"),
	}
}

func typedGlobal(f fields) (config.Global, *schema.Fault) {
	g := config.Global{
		Target:         f.text("target"),
		DeviceID:       f.number("device_id"),
		PollInterval:   f.millis("poll_interval_ms"),
		UpdateLimit:    f.millis("update_limit_ms"),
		SYNACKTimeout:  f.millis("syn_ack_timeout_ms"),
		SYNWindow:      f.seconds("syn_window_s"),
		CloseLinger:    f.seconds("close_linger_s"),
		MaxConnections: int(f.number("max_connections")),
		MCTLimit:       int(f.number("mct_limit")),
		TunnelSource:   f.address("tunnel_source"),
		TunnelMTU:      uint16(f.number("tunnel_mtu")),
		FlushGrace:     f.seconds("flush_grace_s"),
		MetricsAddress: f.text("metrics_address"),
		TLSCA:          f.text("tls_ca"),
		TLSCert:        f.text("tls_cert"),
		TLSKey:         f.text("tls_key"),
	}
	if list := f.text("nat_exempt@"); list != "" {
		for item := range strings.SplitSeq(list, ",") {
			prefix, _ := netip.ParsePrefix(item)
			g.NATExempt = append(g.NATExempt, prefix)
		}
	}
	if (g.TLSCert == "") != (g.TLSKey == "") {
		return g, faultf("tls_cert", "tls_cert and tls_key go together; set both or neither")
	}
	return g, nil
}
