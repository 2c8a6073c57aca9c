// The tests of this folder run SONiC's plugins, bundled as in the image, beside the prism binary, on real Redis.
package cli_test

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/prism-lb/prism/internal/cli"
	"github.com/prism-lb/prism/internal/dev/localredis"
	"github.com/prism-lb/prism/internal/dev/need"
	"github.com/prism-lb/prism/internal/dev/redistest"
)

// TestMain lets the test binary be the prism of the stand-in container.
func TestMain(m *testing.M) {
	if os.Getenv("PRISM_BINARY") != "" {
		os.Exit(cli.Main())
	}
	os.Exit(m.Run())
}

type result struct {
	Code     int
	Out, Err string
}

// A session is a switch on which commands are typed.
type session struct {
	*localredis.Server
	t       *testing.T
	env     map[string]string
	send    *json.Encoder
	receive *json.Decoder
}

// newSession starts with the container stopped. To try another Click, put it on PYTHONPATH.
func newSession(t *testing.T) *session { return sessionOn(t, redistest.Start(t)) }

func sessionOn(t *testing.T, server *localredis.Server) *session {
	python := need.Program(t, "/usr/bin/python3")
	if exec.Command(python, "-c", "import importlib.util as u; assert all(map(u.find_spec, ['click', 'redis', 'tabulate']))").Run() != nil {
		need.Missing(t, "python3-click, python3-redis and python3-tabulate")
	}
	s := &session{Server: server, t: t}
	bin, err := filepath.Abs("testdata/bin")
	s.must(err)
	self, err := os.Executable()
	s.must(err)
	s.env = map[string]string{
		"PRISM_DB_CONFIG": s.ConfigPath(), "PRISM_BINARY": self, "CONTAINER_STATE": "stopped",
		"PATH": bin + ":" + os.Getenv("PATH"), "SONIC_CLI_CACHE_DIR": t.TempDir(),
	}
	plugins := t.TempDir()
	if out, err := exec.Command(python, "bundle.py", plugins).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	cmd := exec.Command(python, "testdata/session.py", plugins)
	cmd.Env, cmd.Stderr = append(os.Environ(), "LC_ALL=C.UTF-8"), os.Stderr
	in, err := cmd.StdinPipe()
	s.must(err)
	out, err := cmd.StdoutPipe()
	s.must(err)
	s.must(cmd.Start())
	t.Cleanup(func() { s.must(in.Close()); s.must(cmd.Wait()) })
	s.send, s.receive = json.NewEncoder(in), json.NewDecoder(out)
	return s
}

func (s *session) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

// words splits a command line at spaces; "·" stands for a space within a word.
func words(line string) []string {
	all := strings.Fields(line)
	for i := range all {
		all[i] = strings.ReplaceAll(all[i], "·", " ")
	}
	return all
}

// sonic runs one of SONiC's command lines, such as "config prism vip del web".
func (s *session) sonic(line string) (r result) {
	s.t.Helper()
	s.must(s.send.Encode(map[string]any{"args": words(line), "env": s.env}))
	s.must(s.receive.Decode(&r))
	return r
}

// prism runs one of the binary's, such as "config vip del web".
func (s *session) prism(line string) result {
	var out, errOut strings.Builder
	code := cli.Run(s.t.Context(), append([]string{"--db-config", s.ConfigPath()}, words(line)...), strings.NewReader(""), &out, &errOut)
	return result{code, out.String(), errOut.String()}
}

// redis runs a command such as "CONFIG_DB HSET key field value".
func (s *session) redis(line string) {
	s.t.Helper()
	all := words(line)
	var args []any
	for _, word := range all[1:] {
		args = append(args, word)
	}
	s.must(s.DB(all[0]).Do(s.t.Context(), args...).Err())
}
