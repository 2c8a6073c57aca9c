// Package admin is the agent's unix socket and its client. It answers what
// Redis does not hold: single connections, bins, and what the target's tables
// say. The protocol is JSON over HTTP, and is private to one release.
package admin

import (
	"context"
	"net/netip"
)

// Backend is the agent, as the socket sees it.
type Backend interface {
	// Connections hands over the matching connections a page at a time.
	Connections(ctx context.Context, f Filter, page func([]Connection) error) error
	// Bins lists a VIP's bins, or those of every VIP if vip is empty.
	Bins(ctx context.Context, vip string) ([]Bin, error)
	Trace(ctx context.Context, vip string, client netip.AddrPort) (Trace, error)
	// Doctor runs the checks that only the agent can.
	Doctor(ctx context.Context) ([]Finding, error)
	// Preview says what would happen if CONFIG_DB's PRISM tables held these rows.
	Preview(ctx context.Context, rows map[string]map[string]string) (Preview, error)
	// Cheapest names the n servers of a pool that cost least to drain.
	Cheapest(ctx context.Context, pool string, n int) ([]string, error)
}

// Filter picks connections. The zero Filter picks all.
type Filter struct {
	VIP    string       `json:"vip"`
	DIP    string       `json:"dip"`
	State  string       `json:"state"`
	Client netip.Prefix `json:"client"`
	Port   uint16       `json:"port"` // the client's
	Pinned bool         `json:"pinned"`
	Limit  int          `json:"limit"`
}

// Connection is an entry of the SCT.
type Connection struct {
	VIP       string `json:"vip"`
	Signature string `json:"signature"`
	// Client is address and port. For IPv6 the address is "#" and its CRC-32.
	Client string  `json:"client"`
	Bin    int     `json:"bin"`
	DIP    string  `json:"dip"`
	State  string  `json:"state"`
	Age    float64 `json:"age_s"`
	Pinned bool    `json:"pinned"`
}

// Bin is one of a VIP's bins.
type Bin struct {
	VIP string `json:"vip"`
	Bin int    `json:"bin"`
	DIP string `json:"dip"`
	// Status is steady, moving, incomplete, relearning or diverted.
	Status      string `json:"status"`
	MovingTo    string `json:"moving_to"`
	Connections int    `json:"connections"`
	Pinned      int    `json:"pinned"`
	RelearnLeft int    `json:"relearn_left_s"`
}

// Trace is one client's way through the target's tables.
type Trace struct {
	VIP       string `json:"vip"`
	Address   string `json:"address"`
	Client    string `json:"client"`
	Signature string `json:"signature"`
	Bin       int    `json:"bin"`     // among the VIP's
	BinID     uint32 `json:"bin_id"`  // in the ecmp table
	BinDIP    string `json:"bin_dip"` // the bin's owner
	Held      bool   `json:"held"`
	Relearn   bool   `json:"relearning"`
	Pinned    bool   `json:"pinned"`
	UnderTest bool   `json:"under_test"` // the MCT counts its packets, and no more
	// DivertedTo is the server that new connections get, if the bin is diverted.
	DivertedTo string `json:"diverted_to"`
	// DIP is the server that a packet reaches now. The rest of this group
	// describes it, and is empty with it if the packet is dropped.
	DIP     string `json:"dip"`
	Server  string `json:"server"`
	Mode    string `json:"mode"`
	NextHop string `json:"next_hop"`
	// Connection is the SCT's entry, if there is one.
	Connection *Connection `json:"connection"`
	Verdict    string      `json:"verdict"`
}

// Severity ranks a Finding.
type Severity string

// The severities.
const (
	OK      Severity = "ok"
	Warning Severity = "warning"
	Failure Severity = "error"
)

// Finding is the result of one of doctor's checks.
type Finding struct {
	Check    string   `json:"check"`
	Severity Severity `json:"status"`
	Detail   string   `json:"detail"`
	Remedy   string   `json:"remedy,omitempty"` // set unless OK
}

// Preview is what a configuration would do.
type Preview struct {
	VIPs    []Forecast `json:"vips"`
	Bins    int        `json:"bins"`
	Pins    int        `json:"pins"`
	Cut     int        `json:"cut"`
	MCTFree int        `json:"mct_free"`
	// Fits says that the MCT has room for all the pins at once. Without it the
	// change is still safe, and goes on as pins expire.
	Fits bool `json:"fits"`
}

// Forecast is one VIP's part of a Preview.
type Forecast struct {
	VIP     string `json:"vip"`
	Bins    int    `json:"bins"`    // that would change server
	Pins    int    `json:"pins"`    // that their connections would take
	Cut     int    `json:"cut"`     // connections of servers that would be set down
	Refusal string `json:"refusal"` // why a change would not be made, if so
	NoRoom  bool   `json:"no_room"` // the refusal is of a new VIP, whose bins do not fit in the ecmp table
}

// request has the arguments of every call.
type request struct {
	Filter Filter                       `json:"filter,omitzero"`
	Name   string                       `json:"name,omitzero"`
	Client netip.AddrPort               `json:"client,omitzero"`
	Count  int                          `json:"count,omitzero"`
	Rows   map[string]map[string]string `json:"rows,omitzero"`
}

// reply is one line of an answer. Only the last has Done, so a client can tell
// an answer that was cut short.
type reply[T any] struct {
	Value T      `json:"value,omitzero"`
	Error string `json:"error,omitzero"`
	Done  bool   `json:"done,omitzero"`
}
