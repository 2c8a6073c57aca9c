// Prism is a layer-4 load balancer for SONiC switches.
package main

import (
	"os"

	"github.com/prism-lb/prism/internal/cli"
)

func main() { os.Exit(cli.Main()) }
