package logging

import (
	"fmt"
	"time"

	"github.com/sirupsen/logrus"
)

// In each window a line may come maxRepeats times, and maxLines different ones may come.
const (
	window     = time.Minute
	maxRepeats = 5
	maxLines   = 1000
)

type line struct {
	level logrus.Level
	text  string
}

// limiter counts the lines of one window.
type limiter struct {
	opened time.Time
	counts map[line]int
	order  []line
	others int // lines past maxLines
}

func (m *limiter) allow(l line) bool {
	if m.counts[l] == 0 {
		// Routine lines leave room for those that matter.
		if len(m.order) >= maxLines || len(m.order) >= maxLines/2 && l.level > logrus.WarnLevel {
			m.others++
			return false
		}
		m.order = append(m.order, l)
	}
	m.counts[l]++
	return m.counts[l] <= maxRepeats
}

// reopen starts a window, and returns an account of what the last one suppressed.
func (m *limiter) reopen(now time.Time) []line {
	var account []line
	for _, l := range m.order {
		if n := m.counts[l] - maxRepeats; n > 0 {
			account = append(account, line{l.level, fmt.Sprintf("%s (repeated %d more times)", l.text, n)})
		}
	}
	if m.others > 0 {
		account = append(account, line{logrus.WarnLevel, fmt.Sprintf("%d more lines were left out of the log", m.others)})
	}
	*m = limiter{opened: now, counts: map[line]int{}}
	return account
}
