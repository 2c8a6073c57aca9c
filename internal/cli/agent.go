package cli

import (
	"github.com/spf13/cobra"

	"github.com/prism-lb/prism/internal/agent"
	"github.com/prism-lb/prism/internal/agent/embedded"
	"github.com/prism-lb/prism/internal/agent/host"
)

func newAgentCommand(a *app) *cobra.Command {
	var o agent.Options
	cmd := &cobra.Command{
		Use:   "agent",
		Short: "Run the balancer's control plane",
		Long: "Follow the configuration in Redis, program the target, and publish the state.\n" +
			"With no target, here or in PRISM_GLOBAL, the agent runs the XDP switch itself.\n" +
			"It waits for a missing Redis or target, and stands by while another agent is in charge.\n" +
			"When it stops, the data plane goes on forwarding.",
		Example: "  prism agent\n" +
			"  prism agent --port eth1=0 --port eth2=1\n" +
			"  prism agent --target unix:///run/prism/p4rt.sock",
		RunE: func(cmd *cobra.Command, _ []string) error {
			o.DBConfig, o.Log, o.Stdout = a.dbConfigPath(), cmd.ErrOrStderr(), cmd.OutOrStdout()
			return agent.Run(cmd.Context(), o)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&o.Target, "target", "", "the P4Runtime server's `ADDR`, unix:///path or host:port (default PRISM_GLOBAL's target)")
	flags.StringVar(&o.StateDir, "state-dir", agent.DefaultStateDir, "the `DIR` that carries connections across a restart; best on tmpfs")
	flags.StringSliceVar(&o.Ports, "port", nil, "an interface for the agent's own XDP switch, as `NAME` or NAME=NUMBER; repeat it (default SONiC's ports)")
	eventBufferFlag(cmd, &o.EventBuffer, embedded.DefaultEventBuffer)
	flags.StringVar(&o.Security.CertFile, "tls-cert", "", "the agent's certificate `FILE`, for mutual TLS with the target")
	flags.StringVar(&o.Security.KeyFile, "tls-key", "", "the agent's key `FILE`")
	flags.StringVar(&o.Security.CAFile, "tls-ca", "", "the `FILE` of the authority that signed the target's certificate")
	flags.BoolVar(&o.Security.Insecure, "insecure", false, "allow plain TCP to a target beyond loopback")
	flags.BoolVar(&o.ReplacePipeline, "replace-pipeline", false, "overwrite a target that runs another P4 program, which empties its tables")
	flags.StringVar(&o.Syslog, "syslog", host.Syslog(), "also log to the syslog server at `HOST:PORT`, by UDP; SONiC's $SYSLOG_TARGET_IP sets it")
	return cmd
}
