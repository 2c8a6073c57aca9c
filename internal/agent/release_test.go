package agent_test

import (
	"archive/tar"
	"compress/gzip"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/prism-lb/prism/internal/dataplane/pipeline"
	"github.com/prism-lb/prism/internal/dev/agenttest"
	"github.com/prism-lb/prism/internal/dev/model"
)

// releaseSample was written by the agent of the first release, and must never be
// written again. It served 400 connections to web on four servers; then s1 was
// deleted, its connections were pinned, and the agent was stopped. The archive
// has its whole state directory, and a savedSwitch.
const releaseSample = "testdata/first_release.tar.gz"

// savedSwitch is what the state directory describes.
type savedSwitch struct {
	Cookie        uint64
	Before, After pipeline.Snapshot // the tables as the connections opened, and at the stop
	Conns         []agenttest.Conn
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// unpackSample puts the sample's state directory in dir.
func unpackSample(t *testing.T, dir string) (saved savedSwitch) {
	t.Helper()
	file, err := os.Open(releaseSample)
	must(t, err)
	defer func() { _ = file.Close() }()
	unzipped, err := gzip.NewReader(file)
	must(t, err)
	for archive := tar.NewReader(unzipped); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return saved
		}
		must(t, err)
		content := make([]byte, header.Size)
		_, err = io.ReadFull(archive, content)
		must(t, err)
		switch name := filepath.Base(header.Name); {
		case header.FileInfo().IsDir():
		case name == "switch.json":
			must(t, json.Unmarshal(content, &saved))
		default:
			if name == "sct" {
				setBootID(t, content)
			}
			must(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
		}
	}
}

// setBootID makes an SCT file one of this boot. The agent trusts no other.
func setBootID(t *testing.T, table []byte) {
	t.Helper()
	const offset = 16 // after the magic and the version
	text, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	must(t, err)
	_, err = hex.Decode(table[offset:offset+16], []byte(strings.ReplaceAll(strings.TrimSpace(string(text)), "-", "")))
	must(t, err)
}

func updates[T pipeline.Entry](op pipeline.Op, entries []T) (all []pipeline.Update) {
	for _, e := range entries {
		all = append(all, pipeline.Update{Op: op, Entry: e})
	}
	return all
}

// restore brings an empty data plane to the saved state. The bins' counts cannot
// be written, so the connections open again, and their events are thrown away.
func (s savedSwitch) restore(t *testing.T, r *agenttest.Rig) {
	t.Helper()
	write := func(batches ...[]pipeline.Update) {
		for _, batch := range batches {
			must(t, errors.Join(r.Plane.Write(batch)...))
		}
	}
	must(t, r.Plane.SetCookie(s.Cookie))
	write(updates(pipeline.Insert, s.Before.DIPs), updates(pipeline.Insert, s.Before.Bins), updates(pipeline.Insert, s.Before.Returns),
		updates(pipeline.Insert, s.Before.Exempts), updates(pipeline.Insert, s.Before.VIPs))
	for _, c := range s.Conns {
		r.Send(c.Client, agenttest.Web, model.SYN)
		r.Send(c.Server, c.Client, model.SYN|model.ACK)
	}
	r.Plane.Free(r.Plane.Events(make([]pipeline.Event, r.Plane.Queued())))
	write(updates(pipeline.Insert, s.After.Pins), updates(pipeline.Modify, s.After.Bins))
}

// startOnSample starts an agent on the sample, with the configuration that the release had last.
func startOnSample(t *testing.T, targetKept bool) (*agenttest.Rig, []agenttest.Conn) {
	t.Helper()
	t.Parallel()
	r := agenttest.New(t)
	saved := unpackSample(t, r.Options.StateDir)
	if targetKept {
		r.StopTarget()
		saved.restore(t, r)
		r.StartTarget()
	}
	r.AddWeb(4)
	r.Config.Del(t.Context(), "PRISM_DIP|web|s1")
	r.Start()
	r.Settle()
	r.Await(sctRow, "connections", len(saved.Conns))
	r.Await(dipRow(1), "status", "draining")
	r.Await(dipRow(1), "pinned", agenttest.On(saved.Conns, 1))
	r.Intact(saved.Conns)
	return r, saved.Conns
}

func TestGoesOnFromTheFirstRelease(t *testing.T) {
	r, conns := startOnSample(t, true)
	drain(r, 2, conns)
	r.Await(dipRow(2), "pinned", agenttest.On(conns, 2))
	if got := r.Field(sctRow, "incomplete_bins") + " " + r.Field(agentRow, "lost_events"); got != "0 0" {
		t.Errorf("incomplete bins and lost events: %s", got)
	}
	r.End(conns)
	r.Await(dipRow(1), "status", "")
	r.Await(agentRow, "sct_entries", 0)
}

func TestRestoresAnEmptyTargetFromTheFirstRelease(t *testing.T) {
	r, conns := startOnSample(t, false)
	drain(r, 2, conns)
}
