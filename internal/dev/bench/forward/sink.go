package forward

import (
	"errors"
	"fmt"
	"net"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"

	"github.com/prism-lb/prism/internal/dev/lab"
)

// sink counts and drops all that reaches the servers. It hooks in at tc, which
// costs the same however a packet came.
type sink struct {
	count *ebpf.Map
	links []link.Link
}

func newSink(servers []*lab.Server) (s *sink, err error) {
	s = new(sink)
	if s.count, err = ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1}); err != nil {
		return nil, err
	}
	const drop = 2 // TC_ACT_SHOT
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{
		asm.LoadMapValue(asm.R1, s.count.FD(), 0),
		asm.Mov.Imm(asm.R2, 1),
		asm.StoreXAdd(asm.R1, asm.R2, asm.DWord),
		asm.Mov.Imm(asm.R0, drop),
		asm.Return(),
	}})
	if err != nil {
		return nil, errors.Join(err, s.count.Close())
	}
	defer func() { _ = program.Close() }() // the links hold it
	for _, server := range servers {
		if err := server.Do(func() error {
			eth0, err := net.InterfaceByName("eth0")
			if err != nil {
				return err
			}
			l, err := link.AttachTCX(link.TCXOptions{Interface: eth0.Index, Program: program, Attach: ebpf.AttachTCXIngress})
			if err == nil {
				s.links = append(s.links, l)
			}
			return err
		}); err != nil {
			_, _ = s.close()
			return nil, fmt.Errorf("count the servers' packets: %w", err)
		}
	}
	return s, nil
}

// close lets packets through again, and returns how many it dropped.
func (s *sink) close() (int, error) {
	var errs []error
	for _, l := range s.links {
		errs = append(errs, l.Close())
	}
	var count uint64
	errs = append(errs, s.count.Lookup(uint32(0), &count), s.count.Close())
	return int(count), errors.Join(errs...)
}
