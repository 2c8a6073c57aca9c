// Package sonic speaks the protocols that SONiC layers on Redis: finding a
// database, watching tables, and APPL_DB's producer and consumer queues. It
// uses only commands that Redis 6.0 has.
package sonic

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// DefaultConfigPath is where SONiC keeps database_config.json.
const DefaultConfigPath = "/var/run/redis/sonic-db/database_config.json"

// Names of databases in database_config.json.
const (
	ApplDB     = "APPL_DB"
	ConfigDB   = "CONFIG_DB"
	CountersDB = "COUNTERS_DB"
	StateDB    = "STATE_DB"
)

// Config is a database_config.json: which Redis server holds which database.
type Config struct {
	path string
	file configFile
}

type configFile struct {
	Instances map[string]struct {
		Hostname string      `json:"hostname"`
		Port     json.Number `json:"port"`
		Socket   string      `json:"unix_socket_path"`
	} `json:"INSTANCES"`
	Databases map[string]struct {
		ID        int    `json:"id"`
		Separator string `json:"separator"`
		Instance  string `json:"instance"`
	} `json:"DATABASES"`
}

// LoadConfig reads a database_config.json.
func LoadConfig(path string) (*Config, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	c := &Config{path: path}
	if err := json.Unmarshal(data, &c.file); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if len(c.file.Databases) == 0 {
		return nil, fmt.Errorf("%s: no DATABASES, so this is not a database_config.json", path)
	}
	return c, nil
}

// DB is a client of one database: go-redis's, with SONiC's protocols added.
// Databases may sit on different servers, so no transaction can span two.
type DB struct {
	*redis.Client
	name      string
	separator string
}

// Open returns a client of the named database, by unix socket where the file
// names one and by TCP otherwise. It dials when first used, and again as needed.
func (c *Config) Open(name string) (*DB, error) {
	db, ok := c.file.Databases[name]
	if !ok {
		return nil, fmt.Errorf("%s: no database %s", c.path, name)
	}
	if db.Separator == "" {
		return nil, fmt.Errorf("%s: %s has no separator", c.path, name)
	}
	instance, ok := c.file.Instances[db.Instance]
	if !ok {
		return nil, fmt.Errorf("%s: %s is on instance %q, which is not in INSTANCES", c.path, name, db.Instance)
	}
	network, addr := "unix", instance.Socket
	if addr == "" {
		if instance.Hostname == "" || instance.Port == "" {
			return nil, fmt.Errorf("%s: instance %q has neither unix_socket_path nor hostname and port", c.path, db.Instance)
		}
		network, addr = "tcp", net.JoinHostPort(instance.Hostname, instance.Port.String())
	}
	client := redis.NewClient(&redis.Options{
		Network:                  network,
		Addr:                     addr,
		DB:                       db.ID,
		Protocol:                 2,
		PoolSize:                 8,
		DialerRetries:            1,
		ContextTimeoutEnabled:    true,
		DisableIdentity:          true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	})
	return &DB{Client: client, name: name, separator: db.Separator}, nil
}

// Name returns the database's name, such as CONFIG_DB.
func (db *DB) Name() string { return db.name }

// Separator returns what joins the parts of a key: "|" or ":".
func (db *DB) Separator() string { return db.separator }

// Key returns the Redis key of a table's row.
func (db *DB) Key(table string, parts ...string) string {
	for _, part := range parts {
		table += db.separator + part
	}
	return table
}

func (db *DB) id() string { return strconv.Itoa(db.Options().DB) }

// InitializedKey is the key of CONFIG_DB that holds "1" once SONiC has loaded
// the configuration.
const InitializedKey = "CONFIG_DB_INITIALIZED"

// Initialized reports whether a CONFIG_DB is loaded. It is not after a flush,
// nor while the configuration is being migrated at boot.
func (db *DB) Initialized(ctx context.Context) (bool, error) {
	value, err := db.Get(ctx, InitializedKey).Result()
	if errors.Is(err, redis.Nil) {
		return false, nil
	}
	return value == "1", err
}
