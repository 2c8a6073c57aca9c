package lab

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
)

// Weights is a pool: the weight of each server by name. Zero is drained.
type Weights map[string]int

// Equal gives weight 1 to each of the servers.
func Equal(servers []*Server) Weights {
	w := Weights{}
	for _, s := range servers {
		w[s.Name] = 1
	}
	return w
}

// Met reports whether each server's count of bins is within one of its share of total.
func (w Weights) Met(bins map[string]int, total int) bool {
	sum, given := 0, 0
	for _, weight := range w {
		sum += weight
	}
	for name, weight := range w {
		if share := float64(total*weight) / float64(max(sum, 1)); math.Abs(float64(bins[name])-share) >= 1 {
			return false
		}
		given += bins[name]
	}
	return given == total || sum == 0
}

// Change sets one field of one server's PRISM_DIP row.
type Change struct {
	Server       *Server
	Field, Value string
	// After is the pool once the change is made.
	After Weights
}

// Changes returns n adds, drains and reweights, each of which moves bins. The pool begins
// with all servers but the last at weight 1, and always keeps two in service.
func (l *Lab) Changes(f Family, n int, seed uint64) []Change {
	random := rand.New(rand.NewPCG(seed, 0))
	weights := Equal(l.Servers) // as configured, even while drained
	last := l.Servers[len(l.Servers)-1]
	pool := maps.Clone(weights)
	changes := []Change{{last, "address", last.Addr(f).String(), maps.Clone(pool)}}
	for serving := len(l.Servers); len(changes) < n; {
		c := Change{Server: l.Servers[random.IntN(len(l.Servers))]}
		switch name := c.Server.Name; {
		case pool[name] == 0:
			c.Field, c.Value, pool[name] = "admin_status", "up", weights[name]
			serving++
		case serving > 2 && random.IntN(2) == 0:
			c.Field, c.Value, pool[name] = "admin_status", "drain", 0
			serving--
		default:
			weights[name] = (weights[name]+random.IntN(3))%4 + 1 // any other, from 1 to 4
			c.Field, c.Value, pool[name] = "weight", fmt.Sprint(weights[name]), weights[name]
		}
		c.After = maps.Clone(pool)
		changes = append(changes, c)
	}
	return changes[:n]
}
