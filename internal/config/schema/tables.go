// Package schema is the one description of Prism's configuration tables. It
// drives parsing, suggestions and flags, and tests hold the YANG model, the
// SONiC plugin and the manual to it.
package schema

import (
	"math"
	"regexp"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
)

// The stated limits.
const (
	MaxVIPs     = 2048
	MaxServers  = 32768 // rows of PRISM_DIP, and pairs of a VIP and a server
	MaxPools    = 4096  // rows of PRISM_POOL
	MaxPorts    = 1024
	MaxBins     = pipeline.MaxBins // of all VIPs together
	MaxPrefixes = 64               // in nat_exempt
	MaxName     = 64               // characters
	MaxValue    = 4096             // bytes
	MaxFields   = 64               // in a row, right or wrong
	MaxFile     = 16 << 20         // bytes
)

// Kind is the type of a field's values.
type Kind string

// The kinds of field.
const (
	Number   Kind = "number"
	Choice   Kind = "choice"
	Bool     Kind = "bool"
	Address  Kind = "address"
	Prefixes Kind = "prefixes" // a list; SONiC stores it under the field's name and "@"
	Text     Kind = "text"
)

// Field describes one field of a table.
type Field struct {
	Name     string
	Kind     Kind
	Help     string
	Required bool
	Default  string // empty if there is none, or if it depends on other things

	Min, Max uint64 // of a Number
	Unit     string // "s" or "ms", if a Number is a time
	None     bool   // a Number for which 0 means, and may be spelt, "none"

	Choices []string

	Pattern *regexp.Regexp // of a Text
	Form    string         // Pattern in words
}

// Table describes one table.
type Table struct {
	Name    string   // in CONFIG_DB
	Appl    string   // in APPL_DB, if controllers may write it
	Keys    []string // what each part of a row's key names
	MaxRows int
	Fields  []Field
}

// Tables lists every table, those that others depend on first.
var Tables = []*Table{Global, Port, Pool, VIP, DIP}

// ConfigTables names the tables in CONFIG_DB.
func ConfigTables() []string {
	var names []string
	for _, t := range Tables {
		names = append(names, t.Name)
	}
	return names
}

// ApplTables names the tables of APPL_DB through which a controller adds rows,
// or overrides CONFIG_DB's field by field.
func ApplTables() []string {
	var names []string
	for _, t := range Tables {
		if t.Appl != "" {
			names = append(names, t.Appl)
		}
	}
	return names
}

const (
	day      = 24 * 60 * 60
	hostPort = `([A-Za-z0-9._\-]+|\[[0-9A-Fa-f:.]+\])`
	portText = `:([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5])`
	nameForm = "up to 64 letters, digits, '_', '.' and '-', starting with a letter or digit"
	fileForm = "an absolute path, such as /etc/prism/ca.pem"
)

// Patterns keep to what Go, Python and YANG read alike.
func pattern(p string) *regexp.Regexp { return regexp.MustCompile("^(?:" + p + ")$") }

var filePattern = pattern(`/[ -~]{0,254}[!-~]`)

// VIP is the table of services.
var VIP = &Table{Name: "PRISM_VIP", Appl: "PRISM_VIP_TABLE", Keys: []string{"VIP"}, MaxRows: MaxVIPs, Fields: []Field{
	{Name: "address", Kind: Address, Required: true, Help: "the address that clients connect to"},
	{Name: "port", Kind: Number, Min: 1, Max: 65535, Required: true, Help: "the TCP port that clients connect to"},
	{Name: "pool", Kind: Text, Pattern: pattern(`[A-Za-z0-9][A-Za-z0-9_.\-]{0,63}`), Form: nameForm,
		Help: "the pool of servers; by default the one with the VIP's name"},
	{Name: "protocol", Kind: Choice, Choices: []string{"tcp"}, Default: "tcp", Help: "the transport protocol"},
	{Name: "mode", Kind: Choice, Choices: []string{"nat", "nexthop", "vxlan"}, Default: "nat", Help: "how packets reach the servers"},
	{Name: "vni", Kind: Number, Min: 1, Max: 1<<24 - 1, Help: "the VXLAN network identifier, which mode vxlan needs"},
	{Name: "bins", Kind: Number, Min: 1, Max: 65536, Default: "1000", Help: "the number of hash bins that the servers share"},
	{Name: "bin_selection", Kind: Choice, Choices: []string{"auto", "fewest", "lifetime", "random", "consistent"}, Default: "auto",
		Help: "how the bins that change server are chosen"},
	{Name: "idle_timeout", Kind: Number, Min: 1, Max: 7 * day, Unit: "s", Default: "900",
		Help: "the longest silence that a connection is sure to survive"},
	{Name: "relearn_timeout", Kind: Number, Min: 1, Max: 7 * day, Unit: "s",
		Help: "the longest silence that a connection survives while its bin is relearned; by default idle_timeout"},
	{Name: "return_path", Kind: Choice, Choices: []string{"switch", "direct"}, Default: "switch",
		Help: "whether the servers' replies cross this switch"},
	{Name: "half_close_timeout", Kind: Number, Min: 1, Max: 7 * day, Unit: "s", Default: "120",
		Help: "with direct return, the silence allowed after a client's FIN"},
	{Name: "syn_rate_limit", Kind: Number, Max: 1e9, None: true, Default: "0", Help: "the most SYNs a second to let through"},
	{Name: "advertise", Kind: Bool, Default: "false", Help: "announce the address by BGP while it can be served"},
}}

// DIP is the table of servers.
var DIP = &Table{Name: "PRISM_DIP", Appl: "PRISM_DIP_TABLE", Keys: []string{"pool", "server"}, MaxRows: MaxServers, Fields: []Field{
	{Name: "address", Kind: Address, Help: "the server's address; by default its name"},
	{Name: "port", Kind: Number, Min: 1, Max: 65535, Help: "the server's TCP port; by default the VIP's"},
	{Name: "weight", Kind: Number, Max: 65535, Default: "1", Help: "the server's share of the bins; 0 drains it"},
	{Name: "admin_status", Kind: Choice, Choices: []string{"up", "drain", "down"}, Default: "up",
		Help: "drain lets open connections end; down cuts them"},
}}

// Pool is the table of what a pool's servers have in common.
var Pool = &Table{Name: "PRISM_POOL", Appl: "PRISM_POOL_TABLE", Keys: []string{"pool"}, MaxRows: MaxPools, Fields: []Field{
	{Name: "health_check", Kind: Choice, Choices: []string{"none", "tcp", "http", "https"}, Default: "none", Help: "the kind of probe"},
	{Name: "health_port", Kind: Number, Min: 1, Max: 65535, Help: "the port to probe; by default each server's own"},
	{Name: "health_path", Kind: Text, Pattern: pattern(`/[!-~]{0,999}`), Form: "a path that starts with '/' and has no spaces, such as /healthz",
		Default: "/", Help: "what an HTTP or HTTPS probe asks for"},
	{Name: "health_interval_ms", Kind: Number, Min: 10, Max: 3600e3, Unit: "ms", Default: "2000", Help: "the time between probes of a server"},
	{Name: "health_timeout_ms", Kind: Number, Min: 10, Max: 600e3, Unit: "ms", Default: "1000", Help: "the time that a probe may take"},
	{Name: "health_rise", Kind: Number, Min: 1, Max: 255, Default: "2", Help: "the passes in a row that bring a server back"},
	{Name: "health_fall", Kind: Number, Min: 1, Max: 255, Default: "3", Help: "the failures in a row that take a server out"},
	{Name: "on_failure", Kind: Choice, Choices: []string{"reset", "drain"}, Default: "reset",
		Help: "whether a failed server's connections are cut or left to end"},
	{Name: "all_failed", Kind: Choice, Choices: []string{"open", "closed"}, Default: "open",
		Help: "when every server fails, open ignores the probes and closed drops new SYNs"},
	{Name: "drain_timeout", Kind: Number, Max: 30 * day, Unit: "s", None: true, Default: "0",
		Help: "how long a drain may take before what is left is cut"},
	{Name: "slow_start", Kind: Number, Max: day, Unit: "s", Default: "0", Help: "the time over which a new server's share grows"},
}}

// GlobalName is the name of the one row of Global.
const GlobalName = "global"

// Global is the table of the agent's settings.
var Global = &Table{Name: "PRISM_GLOBAL", Keys: []string{"row"}, MaxRows: 1, Fields: []Field{
	{Name: "target", Kind: Text, Pattern: pattern(`unix:/[!-~]{1,108}|` + hostPort + portText), Form: "unix:///path or host:port",
		Help: "the P4Runtime server; by default the agent runs the XDP switch itself"},
	{Name: "device_id", Kind: Number, Max: math.MaxUint64, Default: "1", Help: "the target's P4Runtime device id"},
	{Name: "poll_interval_ms", Kind: Number, Min: 1, Max: 10e3, Unit: "ms", Default: "10", Help: "the longest that the target gathers events before it sends them"},
	{Name: "update_limit_ms", Kind: Number, Min: 1, Max: 600e3, Unit: "ms", Default: "500", Help: "the time allowed for the rounds of a move"},
	{Name: "syn_ack_timeout_ms", Kind: Number, Min: 10, Max: 600e3, Unit: "ms", Default: "3000", Help: "how long a SYN may go unanswered"},
	{Name: "syn_window_s", Kind: Number, Max: 600, Unit: "s", Default: "5", Help: "the time within which a second SYN counts as a repeat"},
	{Name: "close_linger_s", Kind: Number, Max: 3600, Unit: "s", Default: "5", Help: "how long a closed connection is remembered"},
	{Name: "max_connections", Kind: Number, Max: 2e9, Default: "0", Help: "the most connections to track; 0 leaves it to the agent"},
	{Name: "mct_limit", Kind: Number, Max: 2e9, Default: "0", Help: "the most pins to use; 0 is the size of the target's table"},
	{Name: "tunnel_source", Kind: Address, Help: "the source address of VXLAN packets, which mode vxlan needs"},
	{Name: "tunnel_mtu", Kind: Number, Min: 1280, Max: 9216, Default: "1500", Help: "the MTU of the network that carries VXLAN packets"},
	{Name: "nat_exempt", Kind: Prefixes, Help: "clients that connect straight to NAT servers, whose replies are left alone"},
	{Name: "flush_grace_s", Kind: Number, Max: day, Unit: "s", Default: "300", Help: "how long APPL_DB's rows stay in force after a flush"},
	{Name: "metrics_address", Kind: Text, Pattern: pattern(hostPort + "?" + portText), Form: "host:port, such as 127.0.0.1:9180",
		Help: "where to serve Prometheus metrics; by default nowhere"},
	{Name: "tls_ca", Kind: Text, Pattern: filePattern, Form: fileForm, Help: "the PEM file of the authority that signed the target's certificate"},
	{Name: "tls_cert", Kind: Text, Pattern: filePattern, Form: fileForm, Help: "the PEM file of the agent's certificate"},
	{Name: "tls_key", Kind: Text, Pattern: filePattern, Form: fileForm, Help: "the PEM file of the agent's key"},
}}

// Port is the table of P4 port numbers.
var Port = &Table{Name: "PRISM_PORT", Keys: []string{"port"}, MaxRows: MaxPorts, Fields: []Field{
	{Name: "id", Kind: Number, Max: 65535, Required: true, Help: "the P4 port number; without a row, the number in the port's name"},
}}
