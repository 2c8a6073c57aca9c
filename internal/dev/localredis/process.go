package localredis

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"syscall"
	"time"
)

const startTimeout = 30 * time.Second

// run starts one redis-server and waits until it answers.
func (s *Server) run(ctx context.Context, instance string) error {
	path, log := socket(s.dir, instance), filepath.Join(s.dir, instance+".log")
	if answers(path) {
		return fmt.Errorf("another Redis is serving %s", path)
	}
	cmd := exec.Command("redis-server", "--port", "0", "--unixsocket", path, "--unixsocketperm", "700",
		"--dir", s.dir, "--dbfilename", instance+".rdb", "--save", "", "--logfile", log, "--databases", "100",
		"--notify-keyspace-events", "AKE", "--client-output-buffer-limit", "pubsub 0 0 0")
	// In a group of its own it misses Ctrl-C, and serves while its parent cleans up.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	done := make(chan error)
	parentThread() <- func() { done <- cmd.Start() }
	if err := <-done; err != nil {
		return err
	}
	s.processes = append(s.processes, cmd)
	for deadline := time.Now().Add(startTimeout); !answers(path); time.Sleep(5 * time.Millisecond) {
		if err := ctx.Err(); err != nil {
			return err
		}
		if time.Now().After(deadline) {
			text, _ := os.ReadFile(log) // without it the error is only shorter
			return fmt.Errorf("redis-server does not answer on %s:\n%s", path, text)
		}
	}
	return nil
}

// parentThread runs functions on a thread that lasts as long as the process.
// The kernel sends Pdeathsig when the thread that forked ends, and threads do
// end in a program that enters network namespaces.
var parentThread = sync.OnceValue(func() chan<- func() {
	work := make(chan func())
	go func() {
		runtime.LockOSThread()
		for f := range work {
			f()
		}
	}()
	return work
})

func answers(path string) bool {
	conn, err := net.Dial("unix", path)
	if err != nil {
		return false
	}
	defer func() { _ = conn.Close() }()
	_ = conn.SetDeadline(time.Now().Add(time.Second))
	if _, err := conn.Write([]byte("PING\r\n")); err != nil {
		return false
	}
	line, _ := bufio.NewReader(conn).ReadString('\n')
	return line == "+PONG\r\n"
}
