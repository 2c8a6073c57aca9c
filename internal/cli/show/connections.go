package show

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"strings"

	"github.com/prism-lb/prism/internal/agent/admin"
)

// Connections writes connections as they arrive, so that no number of them takes
// memory. The table's columns are as wide as its first page needs.
func Connections(ctx context.Context, agent admin.Backend, f admin.Filter, asJSON bool, w io.Writer) error {
	out := bufio.NewWriter(w)
	var l listing = &connectionTable{out: out}
	if asJSON {
		l = &connectionArray{out: out}
	}
	err := agent.Connections(ctx, f, func(page []admin.Connection) error {
		l.add(page)
		return out.Flush()
	})
	if err != nil {
		return err
	}
	l.end()
	return out.Flush()
}

// A listing writes to a bufio.Writer, which keeps its error for Flush.
type listing interface {
	add([]admin.Connection)
	end()
}

type connectionArray struct {
	out   *bufio.Writer
	begun bool
}

func (a *connectionArray) add(page []admin.Connection) {
	for _, c := range page {
		before := ",\n    "
		if !a.begun {
			before, a.begun = "{\n  \"connections\": [\n    ", true
		}
		text, _ := json.Marshal(c) // has nothing that could fail
		_, _ = a.out.WriteString(before + string(text))
	}
}

func (a *connectionArray) end() {
	if a.begun {
		_, _ = a.out.WriteString("\n  ]\n}\n")
	} else {
		_, _ = a.out.WriteString("{\n  \"connections\": []\n}\n")
	}
}

type connectionTable struct {
	out    *bufio.Writer
	widths []int
}

func (t *connectionTable) add(page []admin.Connection) {
	b := table("VIP", "Client", "Bin", "DIP", "State", "Age (s)", "Pinned")
	for _, c := range page {
		b.row(c.VIP, c.Client, c.Bin, c.DIP, c.State, fmt.Sprintf("%.1f", c.Age), yesNo(c.Pinned))
	}
	if t.widths == nil {
		t.widths = []int{8, len("255.255.255.255:65535"), 5, 15, len("half_closed"), 9, 8}
		rule := make([]string, len(t.widths))
		for i := range t.widths {
			for _, row := range b.Rows {
				t.widths[i] = max(t.widths[i], len(row[i]))
			}
			rule[i] = strings.Repeat("-", t.widths[i])
		}
		t.write(b.Header)
		t.write(rule)
	}
	for _, row := range b.Rows {
		t.write(row)
	}
}

func (t *connectionTable) write(cells []string) {
	last := len(cells) - 1
	for i, cell := range cells[:last] {
		_, _ = fmt.Fprintf(t.out, "%-*s  ", t.widths[i], cell)
	}
	_, _ = fmt.Fprintln(t.out, cells[last])
}

func (t *connectionTable) end() { t.add(nil) }
