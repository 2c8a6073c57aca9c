package lab

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/prism-lb/prism/internal/dev/bmv2"
	"github.com/prism-lb/prism/internal/dev/localredis"
)

// RouterMAC is the address of every switch port, as SONiC has one for all.
var RouterMAC = net.HardwareAddr{2, 0, 0, 0, 0, gateway}

// Switch is a namespace that routes between the client and the servers.
type Switch struct {
	*Namespace
	// Dir holds its sockets, logs and state.
	Dir string
	// What has been started on it. The data plane is either Plane or BMv2.
	Redis        *localredis.Server
	Plane, Agent *Process
	BMv2         *bmv2.Switch

	lab      *Lab
	hostLink string // the name of the far end of each port
	ports    []port // the client's, then each server's
}

type port struct {
	id   int // the P4 port number
	peer *Host
}

func (p port) name() string { return fmt.Sprint("Ethernet", p.id) }

// front and back are BMv2's links to the host and to the kernel.
func (p port) front() string { return fmt.Sprint("front", p.id) }
func (p port) back() string  { return fmt.Sprint("back", p.id) }

// Ports returns the names of the ports: the client's, then each server's.
func (s *Switch) Ports() []string {
	var names []string
	for _, p := range s.ports {
		names = append(names, p.name())
	}
	return names
}

// StartRedis gives the switch its databases, with CONFIG_DB loaded and empty.
// The lab closes them.
func (s *Switch) StartRedis(ctx context.Context, o localredis.Options) (err error) {
	if o.Dir == "" {
		o.Dir = filepath.Join(s.Dir, "redis")
	}
	s.Redis, err = localredis.Start(ctx, o)
	return err
}

// Target returns the P4Runtime address of the data plane.
func (s *Switch) Target() string {
	if s.BMv2 != nil {
		return s.BMv2.Address()
	}
	return "unix://" + filepath.Join(s.Dir, "p4rt.sock")
}

// StateDir returns the --state-dir of the agent and the XDP switch.
func (s *Switch) StateDir() string { return filepath.Join(s.Dir, "state") }

// StartPlane runs `prism switch` on every port, from the binary at the path
// prism. In a lab that was built for BMv2, it runs that.
func (s *Switch) StartPlane(ctx context.Context, prism string) (err error) {
	if s.lab.options.BMv2 {
		links := map[uint16]string{}
		for _, p := range s.ports {
			links[uint16(p.id)], links[uint16(bmv2.FixedPorts+p.id)] = p.front(), p.back()
		}
		s.BMv2, err = bmv2.Start(ctx, bmv2.Options{Ports: links, CPUPort: bmv2.CPUPort, Namespace: s.Path(), Dir: s.Dir})
		return err
	}
	args := []string{"switch", "--listen", s.Target(), "--state-dir", s.StateDir()}
	for _, name := range s.Ports() {
		args = append(args, "--port", name)
	}
	s.Plane, err = s.StartLogged("switch", exec.Command(prism, args...))
	return err
}

// AgentCommand returns `prism agent` for this switch. With an empty target the
// agent runs the XDP switch itself.
func (s *Switch) AgentCommand(prism, target string) *exec.Cmd {
	cmd := exec.Command(prism, "agent", "--db-config", s.Redis.ConfigPath(), "--state-dir", s.StateDir())
	if target != "" {
		cmd.Args = append(cmd.Args, "--target", target)
	}
	return cmd
}

// StartAgent runs cmd as the switch's agent.
func (s *Switch) StartAgent(cmd *exec.Cmd) (err error) {
	s.Agent, err = s.StartLogged("agent", cmd)
	return err
}

// StartPrism starts Redis with SONiC's routes in it, the data plane and the agent.
func (s *Switch) StartPrism(ctx context.Context, prism string) error {
	if err := s.StartRedis(ctx, localredis.Options{}); err != nil {
		return err
	}
	if err := s.PublishRoutes(ctx); err != nil {
		return err
	}
	if err := s.StartPlane(ctx, prism); err != nil {
		return err
	}
	return s.StartAgent(s.AgentCommand(prism, s.Target()))
}

// Alive fails, with the end of its log, if the agent or the data plane has exited.
func (s *Switch) Alive() error {
	for name, p := range map[string]*Process{"agent": s.Agent, "switch": s.Plane} {
		if p != nil && p.Exited() {
			return fmt.Errorf("the %s has stopped:\n%s", name, s.LogTail(name, 10))
		}
	}
	return nil
}

// StartLogged is Start with the output added to the log of that name.
func (s *Switch) StartLogged(name string, cmd *exec.Cmd) (*Process, error) {
	log, err := os.OpenFile(s.logPath(name), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer func() { _ = log.Close() }() // the child has its own copy
	cmd.Stdout, cmd.Stderr = log, log
	return s.Start(cmd)
}

// Log returns what the "agent" or the "switch" has printed, over all its runs.
func (s *Switch) Log(name string) string {
	text, _ := os.ReadFile(s.logPath(name)) // there is none before the first run
	return string(text)
}

// LogTail returns the last lines of a Log.
func (s *Switch) LogTail(name string, n int) string {
	lines := strings.Split(strings.TrimSpace(s.Log(name)), "\n")
	return strings.Join(lines[max(len(lines)-n, 0):], "\n")
}

func (s *Switch) close() {
	if s.BMv2 != nil {
		s.BMv2.Stop()
	}
	if s.Redis != nil {
		s.Redis.Close()
	}
}

func (s *Switch) logPath(name string) string { return filepath.Join(s.Dir, name+".log") }
