// Package statedb is what the agent publishes in STATE_DB and COUNTERS_DB: the
// rows as Go types, the agent's writer and everybody else's reader.
//
// A struct field is the Redis field that its json tag names, or a part of the
// row's key if it is tagged key:"". So `show --json` and redis-cli agree.
package statedb

import "time"

// The tables of STATE_DB.
const (
	AgentTable  = "PRISM_AGENT_TABLE"
	VIPTable    = "PRISM_VIP_TABLE"
	DIPTable    = "PRISM_DIP_TABLE"
	SCTTable    = "PRISM_SCT_TABLE"
	MCTTable    = "PRISM_MCT_TABLE"
	UpdateTable = "PRISM_UPDATE_TABLE"
	ErrorTable  = "PRISM_ERROR_TABLE"
	// ForceTable is written by --force and read by the agent.
	ForceTable = "PRISM_FORCE_TABLE"
)

// agentKey is the one key of AgentTable.
const agentKey = "global"

// MaxPinRows is the most rows that MCTTable holds.
const MaxPinRows = 1000

// StaleAfter is the age at which a heartbeat means that its agent is gone.
const StaleAfter = 5 * time.Second

// The values of Agent.Status.
const (
	Running = "running" // it has the configuration, and is in charge of the target
	Waiting = "waiting" // for what Reason says
	Failed  = "error"   // it cannot go on until what Reason says is fixed
	Stopped = "stopped"
)

// AdminDeleted is the AdminStatus of a server whose row is gone.
const AdminDeleted = "deleted"

// Agent is the row of AgentTable.
type Agent struct {
	Status  string `json:"status"`
	Reason  string `json:"reason"`
	Version string `json:"version"`
	Target  string `json:"target"`
	// Heartbeat and Started are Unix times in seconds.
	Heartbeat   int64  `json:"heartbeat"`
	Started     int64  `json:"started"`
	PID         int    `json:"pid"`
	AdminSocket string `json:"admin_socket"`
	// Instance tells state directories apart, and so an agent from its standby.
	Instance string `json:"instance"`
	// ConfigDigest is the Digest of the CONFIG_DB rows that all other rows
	// reflect. It is empty until CONFIG_DB and the target have been read.
	ConfigDigest string `json:"config_digest"`
	SCTEntries   int    `json:"sct_entries"`
	SCTCapacity  int    `json:"sct_capacity"`
	MCTEntries   int    `json:"mct_entries"`
	MCTTests     int    `json:"mct_tests"`
	MCTCapacity  int    `json:"mct_capacity"`
	Events       uint64 `json:"events"`
	LostEvents   uint64 `json:"lost_events"`
	Untracked    uint64 `json:"untracked_connections"`
	Cut          uint64 `json:"cut_connections"`
	HeldSYNs     uint64 `json:"held_syns"`
	DroppedSYNs  uint64 `json:"dropped_syns"`
	DivertedSYNs uint64 `json:"diverted_syns"`
	LeaseLapses  uint64 `json:"lease_lapses"`
	WriteErrors  uint64 `json:"write_errors"`
	// Unavailable lists, with commas between them, the features that the target lacks.
	Unavailable string `json:"unavailable_features"`
	// LongestPause is the longest that learning has had to wait for other work.
	LongestPause int64 `json:"longest_pause_us"`
}

// Stale says why the rows of this agent are out of date, or "" if they are not.
func (a Agent) Stale(now time.Time) string {
	age := now.Sub(time.Unix(a.Heartbeat, 0)).Truncate(time.Second)
	switch {
	case a.Status == "":
		return "no agent has reported to STATE_DB"
	case a.Status == Stopped:
		return "the agent stopped " + age.String() + " ago"
	case age.Abs() > StaleAfter:
		return "the agent's last heartbeat was " + age.String() + " ago"
	}
	return ""
}

// VIP is a row of VIPTable. It describes what is in force, which is not a
// change that was refused.
type VIP struct {
	Name    string `json:"name" key:""`
	Status  string `json:"status"`
	Reason  string `json:"reason"`
	Address string `json:"address"`
	Port    uint16 `json:"port"`
	Mode    string `json:"mode"`
	Pool    string `json:"pool"`
	Bins    int    `json:"bins"`
	// Serving says that a new connection would reach a server.
	Serving bool `json:"serving"`
	// Deleted is set while a VIP that has left the configuration drains.
	Deleted     bool   `json:"deleted"`
	Connections int    `json:"connections"`
	Pinned      int    `json:"pinned"`
	Packets     uint64 `json:"packets"`
	Bytes       uint64 `json:"bytes"`
}

// DIP is a row of DIPTable: one server of one VIP.
type DIP struct {
	VIP     string `json:"vip" key:""`
	Name    string `json:"name" key:""`
	Status  string `json:"status"`
	Reason  string `json:"reason"`
	Pool    string `json:"pool"`
	Address string `json:"address"`
	Port    uint16 `json:"port"`
	// Weight and AdminStatus are the configuration that Status answers to.
	Weight      int    `json:"weight"`
	AdminStatus string `json:"admin_status"`
	Bins        int    `json:"bins"`
	Connections int    `json:"connections"`
	Pinned      int    `json:"pinned"`
	Packets     uint64 `json:"packets"`
	Bytes       uint64 `json:"bytes"`
	// DrainLeft is the seconds until its drain ends, if no further packet comes.
	DrainLeft int `json:"drain_left_s"`
}

// SCT is a row of SCTTable: a VIP's share of the connection table.
type SCT struct {
	VIP            string  `json:"vip" key:""`
	Connections    int     `json:"connections"`
	HalfOpen       int     `json:"half_open"`
	Active         int     `json:"active"`
	HalfClosed     int     `json:"half_closed"`
	OnlyFIN        int     `json:"only_fin"`
	UnderTest      int     `json:"under_test"`
	Closing        int     `json:"closing"`
	IncompleteBins int     `json:"incomplete_bins"`
	RelearnLeft    int     `json:"relearn_left_s"`
	MeanLifetime   float64 `json:"mean_lifetime_s"`
	LongLived      bool    `json:"long_lived"`
}

// Pin is a row of MCTTable.
type Pin struct {
	VIP       string `json:"vip" key:""`
	Signature string `json:"signature" key:""`
	DIP       string `json:"dip"`
	Bin       int    `json:"bin"`
	Client    string `json:"client"`
	Since     int64  `json:"since"` // Unix time in seconds
}

// Update is a row of UpdateTable: a VIP's latest change of bins.
type Update struct {
	VIP       string `json:"vip" key:""`
	Serial    int    `json:"serial"`
	BinsMoved int    `json:"bins_moved"`
	BinsLeft  int    `json:"bins_left"`
	Pinned    int    `json:"pinned"`
	Rounds    int    `json:"rounds"`
	HeldSYNs  int    `json:"held_syns"`
	Duration  int64  `json:"duration_ms"`
	// BinsDiverted already send new connections to their next server, and are not among BinsLeft.
	BinsDiverted int `json:"bins_diverted"`
}

// Error is a row of ErrorTable.
type Error struct {
	Key    string `json:"key" key:""` // the bad row's, with its table
	Reason string `json:"reason"`
}

// Report is everything that an agent publishes at one moment.
type Report struct {
	Agent   Agent
	VIPs    []VIP
	DIPs    []DIP
	SCTs    []SCT
	Pins    []Pin
	Updates []Update
	Errors  []Error
	// Drops counts packets by the reason for which they were not balanced. See Dropped.
	Drops map[string]uint64
	// Partial is the report of an agent that has not seen the target's tables
	// yet. What an earlier agent said of servers and connections stays.
	Partial bool
}
