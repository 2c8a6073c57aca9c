package e2e

import (
	"bytes"
	"os"
	"time"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/lab"
	"github.com/prism-lb/prism/internal/dev/pipetest"
)

// wire sends and receives whole frames on one of a lab's links.
type wire struct {
	r    *rig
	file *os.File
}

func (r *rig) tap(n *lab.Namespace, name string) wire {
	r.t.Helper()
	file, err := n.Tap(name)
	must(r.t, err)
	r.t.Cleanup(func() { _ = file.Close() })
	return wire{r, file}
}

func (w wire) send(frame []byte) {
	w.r.t.Helper()
	_, err := w.file.Write(frame)
	must(w.r.t, err)
}

// receive returns the next frame that contains marker.
func (w wire) receive(marker []byte) []byte {
	w.r.t.Helper()
	must(w.r.t, w.file.SetReadDeadline(time.Now().Add(lab.Patience)))
	for frame := make([]byte, 2048); ; {
		n, err := w.file.Read(frame)
		must(w.r.t, err)
		if bytes.Contains(frame[:n], marker) {
			return frame[:n]
		}
	}
}

// frame is a packet as a host sends it to the switch.
func frame(host *lab.Host, p pipetest.Packet) []byte { return tagged(host, p, 0) }

func tagged(host *lab.Host, p pipetest.Packet, vlan uint16) []byte {
	return p.Via(pipeline.Hop{SrcMAC: [6]byte(host.MAC()), DstMAC: [6]byte(lab.RouterMAC), VLAN: vlan})
}
