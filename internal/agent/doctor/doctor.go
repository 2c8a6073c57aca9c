// Package doctor looks for what keeps Prism from working, and says how to fix
// it. Run makes the checks that need no agent, and asks the agent to Examine the rest.
package doctor

import (
	"fmt"
	"strings"

	"github.com/prism-lb/prism/internal/agent/admin"
)

// maxFindings bounds one check's list, which may be about thousands of servers.
const maxFindings = 10

var rank = map[admin.Severity]int{admin.OK: 1, admin.Warning: 2, admin.Failure: 3}

// A check collects the findings of one subject.
type check struct {
	name     string
	findings []admin.Finding
	omitted  int
	worst    admin.Severity // of those omitted
}

func (c *check) add(severity admin.Severity, detail, remedy string) {
	if len(c.findings) < maxFindings {
		c.findings = append(c.findings, admin.Finding{Check: c.name, Severity: severity, Detail: detail, Remedy: remedy})
	} else if c.omitted++; rank[severity] > rank[c.worst] {
		c.worst = severity
	}
}

func (c *check) fail(detail, remedy string) { c.add(admin.Failure, detail, remedy) }
func (c *check) warn(detail, remedy string) { c.add(admin.Warning, detail, remedy) }
func (c *check) inform(detail string)       { c.add(admin.OK, detail, "") }

// result returns the findings or, if there are none, that all is well.
func (c *check) result(well string, args ...any) []admin.Finding {
	if c.omitted > 0 {
		rest := admin.Finding{Check: c.name, Severity: c.worst, Detail: fmt.Sprintf("and %d more", c.omitted)}
		if c.worst != admin.OK {
			rest.Remedy = "fix those above, and run doctor again"
		}
		return append(c.findings, rest)
	}
	if len(c.findings) == 0 {
		c.add(admin.OK, fmt.Sprintf(well, args...), "")
	}
	return c.findings
}

// some lists the first few names.
func some(names []string) string {
	const few = 5
	if len(names) <= few {
		return strings.Join(names, ", ")
	}
	return fmt.Sprintf("%s and %d more", strings.Join(names[:few], ", "), len(names)-few)
}
