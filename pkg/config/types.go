// Package config holds Prism's configuration as typed values. Package
// config/parse makes them from rows of Redis, and validates them. Later releases
// may add fields and constants.
package config

import (
	"net/netip"
	"time"
)

// Mode is how packets reach a VIP's servers.
type Mode string

// The values of a VIP's mode.
const (
	ModeNAT     Mode = "nat"     // rewrite address and port, and back on return
	ModeNextHop Mode = "nexthop" // rewrite MACs only; servers own the VIP
	ModeVXLAN   Mode = "vxlan"   // tunnel to a server anywhere
)

// Selection is how the bins that change server are chosen.
type Selection string

// The values of a VIP's bin_selection.
const (
	SelectAuto       Selection = "auto"
	SelectFewest     Selection = "fewest"
	SelectLifetime   Selection = "lifetime"
	SelectRandom     Selection = "random"
	SelectConsistent Selection = "consistent"
)

// ReturnPath says whether servers' replies cross this switch.
type ReturnPath string

// The values of a VIP's return_path.
const (
	ReturnSwitch ReturnPath = "switch"
	ReturnDirect ReturnPath = "direct"
)

// AdminStatus is what the operator wants of a server.
type AdminStatus string

// The values of a DIP's admin_status.
const (
	AdminUp    AdminStatus = "up"
	AdminDrain AdminStatus = "drain" // open connections go on
	AdminDown  AdminStatus = "down"  // open connections are cut
)

// HealthCheck is the kind of probe that a pool's servers get.
type HealthCheck string

// The values of a pool's health_check.
const (
	HealthNone  HealthCheck = "none"
	HealthTCP   HealthCheck = "tcp"
	HealthHTTP  HealthCheck = "http"
	HealthHTTPS HealthCheck = "https"
)

// OnFailure is what becomes of the connections of a server that fails its probe.
type OnFailure string

// The values of a pool's on_failure.
const (
	FailureReset OnFailure = "reset"
	FailureDrain OnFailure = "drain"
)

// AllFailed is what a pool does when every server fails its probe.
type AllFailed string

// The values of a pool's all_failed.
const (
	AllFailedOpen   AllFailed = "open"   // ignore the probes
	AllFailedClosed AllFailed = "closed" // drop new SYNs
)

// VIP is a row of PRISM_VIP, with its defaults filled in.
type VIP struct {
	Name             string
	Address          netip.Addr
	Port             uint16
	Pool             string
	Mode             Mode
	VNI              uint32
	Bins             int
	BinSelection     Selection
	IdleTimeout      time.Duration
	RelearnTimeout   time.Duration // 0 stands for IdleTimeout
	ReturnPath       ReturnPath
	HalfCloseTimeout time.Duration
	SYNRateLimit     uint32 // SYNs a second; 0 is no limit
	Advertise        bool
}

// DIP is a row of PRISM_DIP, with its defaults filled in.
type DIP struct {
	Name        string
	Address     netip.Addr
	Port        uint16 // 0 stands for the port of the VIP that uses the pool
	Weight      uint16 // 0 drains
	AdminStatus AdminStatus
}

// Pool is a row of PRISM_POOL, with its defaults filled in, and the pool's servers.
type Pool struct {
	Name           string
	HealthCheck    HealthCheck
	HealthPort     uint16 // 0 stands for each server's own port
	HealthPath     string
	HealthInterval time.Duration
	HealthTimeout  time.Duration
	HealthRise     int
	HealthFall     int
	OnFailure      OnFailure
	AllFailed      AllFailed
	DrainTimeout   time.Duration // 0 is no deadline
	SlowStart      time.Duration
	DIPs           []DIP // sorted by name
}

// Global is the row PRISM_GLOBAL|global, with its defaults filled in.
type Global struct {
	Target         string
	DeviceID       uint64
	PollInterval   time.Duration
	UpdateLimit    time.Duration
	SYNACKTimeout  time.Duration
	SYNWindow      time.Duration
	CloseLinger    time.Duration
	MaxConnections int // 0 leaves the limit to the agent
	MCTLimit       int // 0 is the size of the target's table
	TunnelSource   netip.Addr
	TunnelMTU      uint16 // of the network that carries the tunnels
	NATExempt      []netip.Prefix
	FlushGrace     time.Duration
	MetricsAddress string
	TLSCA          string // paths of PEM files, for a target reached over TCP
	TLSCert        string
	TLSKey         string
}

// Config is a whole configuration. Every VIP's pool is in Pools.
type Config struct {
	Global Global
	VIPs   map[string]VIP
	Pools  map[string]Pool
	Ports  map[string]uint16 // P4 port numbers that differ from the default
}
