package cli

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/sirupsen/logrus"
	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/dataplane/p4rt"
	"github.com/prism-lb/prism/internal/dataplane/p4server"
	"github.com/prism-lb/prism/internal/dataplane/xdp"
)

func newSwitchCommand() *cobra.Command {
	var (
		listen   string
		ports    []string
		security p4rt.Security
		plane    xdp.Options
		served   p4server.Options
	)
	cmd := &cobra.Command{
		Use:   "switch --listen ADDR --port NAME...",
		Short: "Run the XDP data plane as a P4Runtime target",
		Long: "Put Prism's pipeline on the ports as an XDP program, and serve P4Runtime for the agent.\n" +
			"With --state-dir the ports go on forwarding when this process stops or is killed, and the\n" +
			"next one takes over their tables and events. It needs root, and Linux 5.10 or later.",
		Example: "  prism switch --listen unix:///run/prism/p4rt.sock --port Ethernet0 --port Ethernet4 --state-dir /run/prism\n" +
			"  prism switch --listen 127.0.0.1:9559 --port uplink=0,servers=1",
		Args: cobra.ArbitraryArgs,
		RunE: func(cmd *cobra.Command, morePorts []string) (err error) {
			if listen == "" || len(ports) == 0 {
				return usageErrorf("the switch needs --listen and at least one --port; the only subcommand is detach")
			}
			if plane.Ports, err = xdp.ParsePorts(append(ports, morePorts...)); err != nil {
				return usageErrorf("%v", err)
			}
			log := logrus.New()
			log.SetOutput(cmd.ErrOrStderr())
			plane.Log, served.Log = log, log
			l, err := p4rt.Listen(listen, security)
			if err != nil {
				return err
			}
			return xdp.Run(cmd.Context(), l, plane, served)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&listen, "listen", "", "where to serve P4Runtime: `ADDR` is unix:///path or host:port")
	flags.StringSliceVar(&ports, "port", nil, "an interface, as `NAME` or NAME=ID; the P4 port id is by default the number in the name; repeat it")
	flags.StringVar(&plane.StateDir, "state-dir", "", "keep forwarding when the process ends, and note the ports in `DIR`")
	flags.Uint64Var(&served.DeviceID, "device-id", 1, "the P4Runtime device `ID`")
	flags.BoolVar(&plane.Generic, "generic", false, "use generic XDP even where the driver has its own")
	eventBufferFlag(cmd, &plane.EventBuffer, xdp.DefaultEventBuffer)
	flags.StringVar(&security.CertFile, "tls-cert", "", "the switch's certificate `FILE`, for mutual TLS with the agent")
	flags.StringVar(&security.KeyFile, "tls-key", "", "the switch's key `FILE`")
	flags.StringVar(&security.CAFile, "tls-ca", "", "the `FILE` of the authority that signed the agent's certificate")
	flags.BoolVar(&security.Insecure, "insecure", false, "allow plain TCP beyond loopback")
	cmd.AddCommand(newDetachCommand())
	return cmd
}

// eventBuffer is a size in bytes, given in MiB.
type eventBuffer uint32

func eventBufferFlag(cmd *cobra.Command, bytes *uint32, value uint32) {
	*bytes = value
	cmd.Flags().Var((*eventBuffer)(bytes), "event-buffer", "the size of the XDP switch's event queue in `MIB`; each holds 43,690 events")
}

func (b *eventBuffer) Type() string   { return "uint" }
func (b *eventBuffer) String() string { return fmt.Sprint(uint32(*b) >> 20) }

func (b *eventBuffer) Set(text string) error {
	mib, err := strconv.ParseUint(text, 10, 32)
	if err != nil || mib == 0 || mib > 1024 || mib&(mib-1) != 0 {
		return errors.New("not a power of two from 1 to 1024")
	}
	*b = eventBuffer(mib << 20)
	return nil
}

func newDetachCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "detach [PORT...]",
		Short: "Take Prism off the ports for good",
		Long: "Remove the XDP program that a stopped switch or agent has left forwarding, from the\n" +
			"given ports or from all. Its tables go with its last port, and its connections break.",
		Example: "  prism switch detach\n  prism switch detach Ethernet4",
		RunE: func(cmd *cobra.Command, ports []string) error {
			detached, err := xdp.Detach(ports...)
			news := "Prism is off " + strings.Join(detached, ", ")
			if len(detached) == 0 {
				if err != nil {
					return err
				}
				news = "There is nothing to detach"
			}
			_, _ = fmt.Fprintln(cmd.OutOrStdout(), news)
			return err
		},
	}
}
