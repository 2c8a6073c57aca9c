package sonic_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/prism-lb/prism/pkg/sonic"
)

func TestOpen(t *testing.T) {
	const databases = `"DATABASES": {"CONFIG_DB": {"id": 4, "separator": "|", "instance": "redis", "format": "x"}}`
	for _, c := range []struct{ name, file, want string }{
		{"socket first", `{"INSTANCES": {"redis": {"hostname": "127.0.0.1", "port": 1, "unix_socket_path": "/r.sock"}}, ` + databases + `}`, "unix /r.sock"},
		{"no socket", `{"INSTANCES": {"redis": {"hostname": "::1", "port": 1, "unix_socket_path": ""}}, ` + databases + `}`, "tcp [::1]:1"},
		{"no address", `{"INSTANCES": {"redis": {}}, ` + databases + `}`, "neither unix_socket_path nor hostname"},
		{"no instance", `{` + databases + `}`, "not in INSTANCES"},
		{"no database", `{"DATABASES": {"APPL_DB": {}}}`, "no database CONFIG_DB"},
		{"another file", `{"PORT": {}}`, "not a database_config.json"},
		{"cut short", `{"DATABASES": `, "unexpected end"},
	} {
		path := filepath.Join(t.TempDir(), "database_config.json")
		if err := os.WriteFile(path, []byte(c.file), 0o600); err != nil {
			t.Fatal(err)
		}
		if got := whereIsConfigDB(path); !strings.Contains(got, c.want) {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}

// whereIsConfigDB dials nothing.
func whereIsConfigDB(path string) string {
	layout, err := sonic.LoadConfig(path)
	if err != nil {
		return err.Error()
	}
	db, err := layout.Open(sonic.ConfigDB)
	if err != nil {
		return err.Error()
	}
	defer func() { _ = db.Close() }()
	return db.Options().Network + " " + db.Options().Addr
}
