// Package show makes the pages of `prism show`, `trace` and `doctor`: each as
// tables for people, and as a value for --json.
package show

import (
	"context"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"
	"time"

	"github.com/prism-lb/prism/internal/agent/logging"
	"github.com/prism-lb/prism/internal/agent/report"
	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/sonic"
)

// Page is the output of one command.
type Page struct {
	// Warning comes first, and says why the page may not be the truth.
	Warning string
	Blocks  []Block
	JSON    any
}

// Block is a table if it has a Header, and otherwise lines of text.
type Block struct {
	Header []string
	Rows   [][]string
	Lines  []string
}

func table(header ...string) Block { return Block{Header: header} }

func (b *Block) row(cells ...any) {
	row := make([]string, len(cells))
	for i, cell := range cells {
		row[i] = logging.OneLine(fmt.Sprint(cell))
	}
	b.Rows = append(b.Rows, row)
}

func (b *Block) line(format string, args ...any) {
	b.Lines = append(b.Lines, logging.OneLine(fmt.Sprintf(format, args...)))
}

// field adds a line of a form, unless the value is empty.
func (b *Block) field(name string, value any) {
	if value != "" {
		b.line("%-13s %v", name+":", value)
	}
}

// State is STATE_DB at one moment.
type State struct {
	db    *sonic.DB
	now   time.Time
	agent statedb.Agent
	stale string
}

// Read begins a look at STATE_DB.
func Read(ctx context.Context, db *sonic.DB, now time.Time) (*State, error) {
	agent, err := statedb.ReadAgent(ctx, db)
	return &State{db, now, agent, agent.Stale(now)}, err
}

// Healthy returns an error unless an agent is alive, configured and in charge of its target.
func (s *State) Healthy() error {
	switch {
	case s.stale != "":
		return fmt.Errorf("unhealthy: %s", s.stale)
	case s.agent.Status != statedb.Running:
		return fmt.Errorf("unhealthy: %s: %s", s.agent.Status, logging.OneLine(s.agent.Reason))
	}
	return nil
}

// page marks content that comes from an agent that is dead, or cut off from its target.
func (s *State) page(content map[string]any, blocks ...Block) *Page {
	why := s.stale
	if why == "" && s.agent.Status != statedb.Running {
		why = "the agent is not ready: " + logging.OneLine(s.agent.Reason)
	}
	p, marked := &Page{Blocks: blocks}, map[string]any{"stale": why != ""}
	if why != "" {
		p.Warning, marked["stale_reason"] = "This state is stale: "+why+".", why
	}
	maps.Copy(marked, content)
	p.JSON = marked
	return p
}

// ofVIP returns the rows of one VIP, or all for "".
func ofVIP[T any](ctx context.Context, s *State, vip string, read func(context.Context, *sonic.DB) ([]T, error), owner func(T) string) ([]T, error) {
	rows, err := read(ctx, s.db)
	if err != nil || vip == "" {
		return rows, err
	}
	if rows = slices.DeleteFunc(rows, func(row T) bool { return owner(row) != vip }); len(rows) > 0 {
		return rows, nil
	}
	vips, err := statedb.ReadVIPs(ctx, s.db)
	var names []string
	for _, v := range vips {
		names = append(names, v.Name)
	}
	if err == nil && !slices.Contains(names, vip) {
		err = report.UnknownVIP(vip, names)
	}
	return rows, err
}

func endpoint(address string, port uint16) string {
	return net.JoinHostPort(address, strconv.Itoa(int(port)))
}

// age words the time since a Unix time.
func (s *State) age(since int64) time.Duration {
	return max(s.now.Sub(time.Unix(since, 0)), 0).Truncate(time.Second)
}

func yesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}
