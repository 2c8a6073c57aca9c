// Controller shows how a program drives Prism through APPL_DB. It reads lines
// such as "10.0.1.2 3", gives that server that weight, and drains it on "10.0.1.2 0".
// When its input ends it deletes its rows, and CONFIG_DB alone counts again.
//
//	echo 10.0.1.2 3 | go run ./examples/controller -pool web -keep
package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"strings"

	"github.com/prism-lb/prism/pkg/config"
	"github.com/prism-lb/prism/pkg/config/parse"
	"github.com/prism-lb/prism/pkg/sonic"
)

const table = "PRISM_DIP_TABLE"

func main() {
	path := flag.String("db-config", cmp.Or(os.Getenv("PRISM_DB_CONFIG"), sonic.DefaultConfigPath), "SONiC's database_config.json")
	pool := flag.String("pool", "web", "the pool to steer")
	keep := flag.Bool("keep", false, "leave the rows in place at the end")
	flag.Parse()
	if err := run(context.Background(), *path, *pool, *keep, os.Stdin); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, path, pool string, keep bool, orders io.Reader) error {
	layout, err := sonic.LoadConfig(path)
	if err != nil {
		return err
	}
	db, err := layout.Open(sonic.ApplDB)
	if err != nil {
		return err
	}
	defer func() { _ = db.Close() }()
	producer := db.Producer(table)

	written := map[string]bool{}
	lines := bufio.NewScanner(orders)
	for lines.Scan() {
		address, weight, _ := strings.Cut(lines.Text(), " ")
		key, row := pool+db.Separator()+address, map[string]string{"weight": weight}
		// The agent would refuse a bad row too, but only in STATE_DB.
		if _, err := parse.Rows(config.Rows{db.Key(table, key): row}); err != nil {
			log.Print(err)
			continue
		}
		if err := producer.Set(ctx, key, row); err != nil {
			return err
		}
		written[key] = true
	}
	if err = lines.Err(); err != nil {
		err = fmt.Errorf("reading orders: %w", err)
	}
	for key := range written {
		if !keep {
			err = errors.Join(err, producer.Delete(ctx, key))
		}
	}
	return err
}
