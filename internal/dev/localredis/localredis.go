// Package localredis runs private Redis servers, laid out and set up as SONiC's
// are, for the demo and for tests. They listen on unix sockets only.
package localredis

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/prism-lb/prism/pkg/sonic"
)

// Options are the choices that Start offers. The zero value suits most callers.
type Options struct {
	// Dir takes the place of /var/run/redis: it gets redis.sock and
	// sonic-db/database_config.json. By default it is temporary.
	Dir string
	// SeenAs is the name of Dir in database_config.json, for a client that has
	// it mounted elsewhere, such as /var/run/redis in a container.
	SeenAs string
	// Split puts APPL_DB and COUNTERS_DB on servers of their own.
	Split bool
}

// databases is SONiC's layout. split is the server under Options.Split.
var databases = []struct {
	name      string
	id        int
	separator string
	split     string
}{
	{sonic.ApplDB, 0, ":", "redis1"},
	{"ASIC_DB", 1, ":", "redis"},
	{sonic.CountersDB, 2, ":", "redis3"},
	{sonic.ConfigDB, 4, "|", "redis"},
	{sonic.StateDB, 6, "|", "redis"},
	{"APPL_STATE_DB", 14, ":", "redis"},
}

// Server is one or more redis-server processes. Stop, Restart and Close must
// not be called at the same time as one another.
type Server struct {
	dir        string
	temporary  bool
	configPath string
	instanceOf map[string]string // by database
	clients    map[string]*sonic.DB
	processes  []*exec.Cmd
}

// Start runs the servers, waits until they answer, and marks CONFIG_DB as loaded.
func Start(ctx context.Context, o Options) (*Server, error) {
	if _, err := exec.LookPath("redis-server"); err != nil {
		return nil, errors.New("redis-server is not on PATH; install the redis-server package")
	}
	s := &Server{dir: o.Dir, temporary: o.Dir == "", instanceOf: map[string]string{}, clients: map[string]*sonic.DB{}}
	var err error
	if s.temporary {
		s.dir, err = os.MkdirTemp("", "prism-redis-")
	} else {
		s.dir, err = filepath.Abs(s.dir)
	}
	if err == nil {
		err = s.lay(o)
	}
	if err == nil {
		err = s.Restart(ctx)
	}
	if err == nil {
		err = s.DB(sonic.ConfigDB).Set(ctx, sonic.InitializedKey, "1", 0).Err()
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// lay writes database_config.json and makes the clients.
func (s *Server) lay(o Options) error {
	for _, db := range databases {
		s.instanceOf[db.name] = "redis"
		if o.Split {
			s.instanceOf[db.name] = db.split
		}
	}
	s.configPath = filepath.Join(s.dir, "sonic-db", "database_config.json")
	if o.SeenAs != "" {
		if err := s.writeConfig(s.configPath, o.SeenAs); err != nil {
			return err
		}
		s.configPath = filepath.Join(s.dir, "sonic-db", "database_config.host.json")
	}
	if err := s.writeConfig(s.configPath, s.dir); err != nil {
		return err
	}
	layout, err := sonic.LoadConfig(s.configPath)
	if err != nil {
		return err
	}
	for _, db := range databases {
		client, err := layout.Open(db.name)
		if err != nil {
			return err
		}
		s.clients[db.name] = client
	}
	return nil
}

func (s *Server) writeConfig(path, socketDir string) error {
	type object = map[string]any
	instances, dbs := object{}, object{}
	for _, db := range databases {
		instance := s.instanceOf[db.name]
		instances[instance] = object{"hostname": "", "port": 0, "unix_socket_path": socket(socketDir, instance)}
		dbs[db.name] = object{"id": db.id, "separator": db.separator, "instance": instance}
	}
	data, err := json.MarshalIndent(object{"INSTANCES": instances, "DATABASES": dbs, "VERSION": "1.0"}, "", "  ")
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return os.WriteFile(path, data, 0o644)
}

func socket(dir, instance string) string { return filepath.Join(dir, instance+".sock") }

// ConfigPath returns a database_config.json that is right for this host.
func (s *Server) ConfigPath() string { return s.configPath }

// Socket returns the socket of the server that holds a database, for redis-cli -s.
func (s *Server) Socket(db string) string { return socket(s.dir, s.instanceOf[db]) }

// DB returns the shared client of a database. Close closes it.
func (s *Server) DB(name string) *sonic.DB { return s.clients[name] }

// Restart stops the servers if they run, and starts them again. They come back
// empty, with CONFIG_DB not marked as loaded, unless a client has sent SAVE.
func (s *Server) Restart(ctx context.Context) error {
	s.Stop()
	started := map[string]bool{}
	for _, instance := range s.instanceOf {
		if !started[instance] {
			started[instance] = true
			if err := s.run(ctx, instance); err != nil {
				return err
			}
		}
	}
	return nil
}

// Stop kills the servers and waits for them to end.
func (s *Server) Stop() {
	for _, cmd := range s.processes {
		_ = cmd.Process.Kill() // it may have ended already
		_ = cmd.Wait()
	}
	s.processes = nil
}

// Pause stalls the servers: they keep their connections and answer nothing.
func (s *Server) Pause() { s.signal(syscall.SIGSTOP) }

// Resume ends a Pause.
func (s *Server) Resume() { s.signal(syscall.SIGCONT) }

func (s *Server) signal(sig os.Signal) {
	for _, cmd := range s.processes {
		_ = cmd.Process.Signal(sig) // it may have ended already
	}
}

// Close stops the servers, closes the clients and removes a temporary directory.
func (s *Server) Close() {
	for _, client := range s.clients {
		_ = client.Close()
	}
	s.Stop()
	if s.temporary {
		_ = os.RemoveAll(s.dir)
	}
}
