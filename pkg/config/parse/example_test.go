package parse_test

import (
	"errors"
	"fmt"

	"github.com/prism-lb/prism/pkg/config"
	"github.com/prism-lb/prism/pkg/config/parse"
)

func ExampleRows() {
	c, err := parse.Rows(config.Rows{
		"PRISM_VIP|web":          {"address": "10.200.0.1", "port": "80"},
		"PRISM_DIP|web|s1":       {"address": "10.0.1.2"},
		"PRISM_DIP_TABLE:web:s1": {"weight": "3"},
		"PRISM_DIP|web|s2":       {"address": "10.0.2.2", "weight": "heavy"},
	})
	for _, server := range c.Pools[c.VIPs["web"].Pool].DIPs {
		fmt.Println(server.Name, server.Address, server.Weight)
	}
	if bad, ok := errors.AsType[*config.RowError](err); ok {
		fmt.Println(bad)
	}
	// Output:
	// s1 10.0.1.2 3
	// PRISM_DIP|web|s2: weight "heavy": use a whole number from 0 to 65535
}
