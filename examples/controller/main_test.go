package main

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prism-lb/prism/internal/config/schema"
	"github.com/prism-lb/prism/internal/dev/redistest"
	"github.com/prism-lb/prism/pkg/config/parse"
	"github.com/prism-lb/prism/pkg/sonic"
)

func TestControllerSteersAPool(t *testing.T) {
	s := redistest.Start(t)
	db := s.DB(sonic.ApplDB)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	var consumer sync.WaitGroup
	defer consumer.Wait()
	defer cancel()
	consumer.Go(func() { db.Consume(ctx, nil, schema.ApplTables()...) })

	for _, step := range []struct {
		orders string
		keep   bool
		want   string
	}{
		{"10.0.1.2 3\n10.0.1.3 heavy\n2001:db8::2 0\n", true, "[{10.0.1.2 10.0.1.2 0 3 up} {2001:db8::2 2001:db8::2 0 0 up}]"},
		{"10.0.1.2 4\n", false, "[{2001:db8::2 2001:db8::2 0 0 up}]"},
	} {
		if err := run(ctx, s.ConfigPath(), "web", step.keep, strings.NewReader(step.orders)); err != nil {
			t.Fatal(err)
		}
		for got := ""; got != step.want; time.Sleep(5 * time.Millisecond) {
			rows, err := db.ReadTables(ctx, schema.ApplTables()...)
			if err != nil {
				t.Fatalf("servers are %s, want %s: %v", got, step.want, err)
			}
			c, _ := parse.Rows(rows)
			got = fmt.Sprint(c.Pools["web"].DIPs)
		}
	}
}
