package show

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/prism-lb/prism/internal/config/schema"
)

// ServerName returns the name of the server that a user means by a name, or by an
// address with or without its port. To list nothing for one that is misspelt
// would say that it has drained.
func (s *State) ServerName(ctx context.Context, vip, text string) (string, error) {
	dips, err := s.dips(ctx, vip)
	if err != nil {
		return "", err
	}
	host, port := schema.SplitPort(text)
	addr, _ := schema.ParseAddress(host) // a name matches no address
	var all, found []string
	for _, d := range dips {
		all = append(all, d.Name)
		if d.Address == addr.String() && (port == "" || port == strconv.Itoa(int(d.Port))) {
			found = append(found, d.Name)
		}
	}
	slices.Sort(found)
	switch found = slices.Compact(found); {
	case slices.Contains(all, text):
		return text, nil
	case len(found) == 1:
		return found[0], nil
	case len(found) > 1:
		return "", fmt.Errorf("several servers are at %s (%s); give one by name", text, strings.Join(found, ", "))
	}
	return "", fmt.Errorf("unknown server %s; `prism show dips` lists them", schema.Quote(text))
}
