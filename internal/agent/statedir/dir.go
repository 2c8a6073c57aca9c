// Package statedir is the agent's state directory: its lock, and the small files
// that let a restart go on where the last run stopped.
package statedir

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

const (
	lockName  = "agent.lock"
	lockRetry = 50 * time.Millisecond
)

// Dir is a state directory that this process has locked.
type Dir struct {
	path     string
	lock     *os.File
	instance string
}

// Open makes the directory if need be, and locks it. While another process has
// the lock, Open calls busy once and waits.
func Open(ctx context.Context, path string, busy func()) (*Dir, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	for first := true; ; first = false {
		d, err := tryOpen(path)
		if err == nil {
			return d, nil
		}
		if !errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, fmt.Errorf("state directory: %w", err)
		}
		if first {
			busy()
		}
		select {
		case <-time.After(lockRetry):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func tryOpen(path string) (*Dir, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	lock, err := os.OpenFile(filepath.Join(path, lockName), os.O_RDWR|os.O_CREATE|syscall.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, err
	}
	d := &Dir{path: path, lock: lock}
	if err = syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err == nil {
		d.instance, err = instanceOf(lock)
	}
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return d, nil
}

// instanceOf returns the random name in the lock file, after writing one if there is none.
func instanceOf(lock *os.File) (string, error) {
	var id [8]byte
	if n, _ := lock.ReadAt(id[:], 0); n == len(id) {
		return fmt.Sprintf("%x", id), nil
	}
	_, _ = rand.Read(id[:]) // never fails
	_, err := lock.WriteAt(id[:], 0)
	return fmt.Sprintf("%x", id), err
}

// Path returns the absolute path of a file in the directory, or with "" its own.
func (d *Dir) Path(name string) string { return filepath.Join(d.path, name) }

// Instance names the directory. It is the same after a restart.
func (d *Dir) Instance() string { return d.instance }

// Close gives up the lock.
func (d *Dir) Close() error { return d.lock.Close() }

// Replace makes a file hold the parts. A reader finds the old content or the new,
// wherever the process is killed. Nothing is synced: after a power cut the data
// plane has nothing left for the file to describe.
func (d *Dir) Replace(name string, parts ...[]byte) error {
	if err := os.MkdirAll(d.path, 0o700); err != nil {
		return err
	}
	draft := d.Path(name + ".new")
	f, err := os.OpenFile(draft, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	for _, part := range parts {
		if err == nil {
			_, err = f.Write(part)
		}
	}
	if err = errors.Join(err, f.Close()); err != nil {
		return err
	}
	return os.Rename(draft, d.Path(name))
}
