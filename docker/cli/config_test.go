package cli_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/internal/dev/agenttest"
	"github.com/prism-lb/prism/internal/dev/redistest"
	"github.com/prism-lb/prism/internal/sonic/statedb"
	"github.com/prism-lb/prism/pkg/sonic"
)

// rows returns CONFIG_DB as it is stored, and the force rows.
func (s *session) rows() map[string]map[string]string {
	ctx, rows := s.t.Context(), map[string]map[string]string{}
	db, stateDB := s.DB(sonic.ConfigDB), s.DB(sonic.StateDB)
	for _, key := range db.Keys(ctx, "PRISM_*").Val() {
		rows[key] = db.HGetAll(ctx, key).Val()
	}
	for _, key := range stateDB.Keys(ctx, statedb.ForceTable+"*").Val() {
		if ttl := stateDB.TTL(ctx, key).Val(); ttl > 0 && ttl <= time.Minute {
			rows[key] = map[string]string{"expires": ""}
		}
	}
	return rows
}

var remark = regexp.MustCompile(`(?m)^(Error|Note): .*`)

func TestSameRowsAndRefusals(t *testing.T) {
	t.Parallel()
	plugin, binary := newSession(t), &session{Server: redistest.Start(t), t: t}
	story, err := os.ReadFile("testdata/config.txt")
	plugin.must(err)
	lines := strings.Split(string(story), "\n")
	for i, line := range lines {
		switch kind, rest, _ := strings.Cut(line, " "); kind {
		case "", "#", "!", "?", "~":
		case "=":
			if key, want, _ := strings.Cut(rest, " "); fmt.Sprint(binary.rows()[key]) != want {
				t.Errorf("line %d: %s is %v, want %s", i+1, key, binary.rows()[key], want)
			}
		case "$":
			before := binary.rows()
			a, b := binary.prism("config "+rest), plugin.sonic("config prism "+rest)
			outcome, text, _ := strings.Cut(lines[i+1], " ")
			code := map[string]int{"!": 1, "?": 2}[outcome]
			if code == 0 && outcome != "~" {
				text = ""
			}
			if a.Code != code || b.Code != code || !strings.Contains(a.Err, text) || code+len(text) == 0 && a.Err+b.Err != "" {
				t.Errorf("line %d: %s: want code %d and %q\nbinary: %+v\nplugin: %+v", i+1, rest, code, text, a, b)
			} else if text != "" && !slices.Equal(remark.FindAllString(a.Err, -1), remark.FindAllString(b.Err, -1)) {
				t.Errorf("line %d: %s:\nbinary: %splugin: %s", i+1, rest, a.Err, b.Err)
			}
			after := binary.rows()
			if !reflect.DeepEqual(after, plugin.rows()) || code != 0 && !reflect.DeepEqual(after, before) {
				t.Fatalf("line %d: %s:\nbefore: %v\nbinary: %v\nplugin: %v", i+1, rest, before, after, plugin.rows())
			}
		default:
			binary.redis(line)
			plugin.redis(line)
		}
	}
}

// Redis sends a transaction's writes to a monitor between its MULTI and its EXEC.
func TestAChangeIsOneTransaction(t *testing.T) {
	t.Parallel()
	s := newSession(t)
	s.prism("config dip add web 10.0.1.2 --name s1 --port 81")
	s.prism("config dip add web 10.0.2.2 --name s2 --port 81")
	conn, err := net.Dial("unix", s.Socket(sonic.ConfigDB))
	s.must(err)
	defer func() { _ = conn.Close() }()
	s.must(conn.SetDeadline(time.Now().Add(2 * time.Minute)))
	_, err = io.WriteString(conn, "MONITOR\r\n")
	s.must(err)
	monitor := bufio.NewScanner(conn)
	monitor.Scan() // +OK

	s.sonic("config prism dip set web s1 s2 --weight 2 --unset port")
	s.sonic("config prism dip del web s1 s2")
	s.redis("CONFIG_DB ECHO end")
	var writes []string
	write := regexp.MustCompile(`(?i)"(multi|exec)"$|"(hset|hdel|del)" "PRISM_DIP`)
	for monitor.Scan() && !strings.HasSuffix(monitor.Text(), `"end"`) {
		if match := write.FindStringSubmatch(monitor.Text()); match != nil {
			writes = append(writes, match[1]+match[2])
		}
	}
	if got, want := strings.Join(writes, " "), "MULTI HSET HDEL HSET HDEL EXEC MULTI DEL DEL EXEC"; got != want {
		t.Errorf("Redis saw %s, want %s", got, want)
	}
}

func TestSameFields(t *testing.T) {
	t.Parallel()
	type field struct {
		Name, Kind, Help, Values, Default, Unit, Pattern string
		Required, None                                   bool
		Low, High                                        uint64
		Words                                            []string
	}
	var tables map[string]struct {
		MaxRows int `json:"max_rows"`
		MaxBins int `json:"max_bins"`
		Fields  []field
	}
	s := newSession(t)
	s.must(json.Unmarshal([]byte(s.sonic("fields").Out), &tables))
	for _, table := range schema.Tables {
		got := tables[table.Name]
		if got.MaxRows != table.MaxRows || got.MaxBins != schema.MaxBins || len(got.Fields) != len(table.Fields) {
			t.Fatalf("%s differs in its limits or its number of fields: %+v", table.Name, got)
		}
		for i, f := range table.Fields {
			want := field{f.Name, string(f.Kind), f.Help, f.Values(), f.Default, f.Unit, "", f.Required, f.None, f.Min, f.Max, append([]string{}, f.Words()...)}
			if f.Pattern != nil {
				want.Pattern, got.Fields[i].Pattern = f.Pattern.String(), "^(?:"+got.Fields[i].Pattern+")$"
			}
			if !reflect.DeepEqual(got.Fields[i], want) {
				t.Errorf("%s:\nplugin: %+v\nbinary: %+v", table.Name, got.Fields[i], want)
			}
		}
	}
}

func TestCommandsThatRunTheBinary(t *testing.T) {
	t.Parallel()
	s := newSession(t)
	bad := filepath.Join(t.TempDir(), "a; b.yaml")
	s.must(os.WriteFile(bad, []byte("vips:\n  web: {prot: 80}\n"), 0o600))
	for _, c := range []struct {
		container, line string
		code            int
		want            string
	}{
		{"stopped", "config prism apply ../../examples/prism.yaml", 0, "10 added"},
		{"running", "config prism apply ../../examples/config_db.json --dry-run", 0, "No change"},
		{"running", "config prism apply " + strings.ReplaceAll(bad, " ", "·"), 1, `a; b.yaml: line 2: PRISM_VIP|web: unknown field "prot"`},
		{"stopped", "config prism export", 0, "web: {address: 10.200.0.1, port: 80}"},
		{"absent", "config prism export", 1, "No such container"},
		{"running", "config prism dip drain web 10.0.1.2 --wait --timeout 50ms", 3, "not done after 50ms"},
		{"running", "config prism vip wait web --timeout 0.05", 3, "not done after 50ms"},
		{"stopped", "config prism dip drain web s2 --wait", 1, "the change is saved, but the prism container is not running"},
		{"running", "config prism export --json", 0, `"address": "10.0.2.2",` + "\n" + `      "admin_status": "drain"`},
		{"running", "config prism pool scale-in web 1", 1, "the agent is not running"},
		{"stopped", "show prism bins", 1, "the prism container is not running"},
		{"running", "show prism connections web --state active --pinned --limit 5 --json", 1, "the agent is not running"},
		{"running", "show prism trace web $(id):80", 2, `client "$(id):80"`},
		{"running", "show prism doctor --json", 1, `"remedy"`},
		{"stopped", "show prism doctor", 1, "config feature state prism enabled"},
		{"stopped", "show prism techsupport", 0, "=== prism show dips ==="},
	} {
		s.env["CONTAINER_STATE"] = c.container
		if r := s.sonic(c.line); r.Code != c.code || !strings.Contains(r.Out+r.Err, c.want) {
			t.Errorf("%s: got %+v, want code %d and %s", c.line, r, c.code, c.want)
		}
	}
}

func TestVIPAddAsksTheAgentForRoom(t *testing.T) {
	t.Parallel()
	r := agenttest.New(t)
	s := sessionOn(t, r.Redis)
	r.Start()
	r.Fragment()
	s.env["CONTAINER_STATE"] = "running"
	if got := s.sonic("config prism vip add big 10.201.0.1:80 --bins 65000"); got.Code != 1 || !strings.Contains(got.Err, "no room for 65000 bins in a row") || s.rows()["PRISM_VIP|big"] != nil {
		t.Errorf("got %+v, and the row %v", got, s.rows()["PRISM_VIP|big"])
	}
	got := s.sonic("config prism vip add --idle-timeout 1m small 10.201.0.2:80 --bins 500")
	if row := fmt.Sprint(s.rows()["PRISM_VIP|small"]); got.Code != 0 || row != "map[address:10.201.0.2 bins:500 idle_timeout:60 port:80]" {
		t.Errorf("got %+v, and the row %s", got, row)
	}
}
