package localredis_test

import (
	"testing"

	"github.com/prism-lb/prism/internal/dev/localredis"
	"github.com/prism-lb/prism/internal/dev/redistest"
	"github.com/prism-lb/prism/pkg/sonic"
)

func TestRestartComesBackEmpty(t *testing.T) {
	s := redistest.StartWith(t, localredis.Options{Split: true, SeenAs: "/var/run/redis"})
	if s.Socket(sonic.ApplDB) == s.Socket(sonic.ConfigDB) {
		t.Error("APPL_DB and CONFIG_DB share a server")
	}
	db := s.DB(sonic.ConfigDB)
	if ok, err := db.Initialized(t.Context()); !ok || err != nil {
		t.Fatalf("after Start, Initialized = %v, %v", ok, err)
	}
	s.Stop()
	if db.Ping(t.Context()).Err() == nil {
		t.Error("a stopped server answers")
	}
	if err := s.Restart(t.Context()); err != nil {
		t.Fatal(err)
	}
	if ok, err := db.Initialized(t.Context()); ok || err != nil {
		t.Fatalf("after Restart, Initialized = %v, %v", ok, err)
	}
}
