// Package server runs a trove-ledger server for a test. LEDGER_PROGRAM names the program.
package server

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// A Server is killed when its test ends.
type Server struct {
	Address string
	t       *testing.T
	command *exec.Cmd
}

// Start starts one whose ledger has 1 to 100,000, and allocates the lowest first.
func Start(t *testing.T) *Server {
	command := exec.Command(os.Getenv("LEDGER_PROGRAM"), "serve", "--listen", "127.0.0.1:0", "--data-dir", t.TempDir(),
		"--ranges", "1-100000", "--order", "lowest-first")
	log, _ := command.StderrPipe()
	if err := command.Start(); err != nil {
		t.Fatal("LEDGER_PROGRAM must name the trove-ledger program:", err)
	}
	t.Cleanup(func() {
		_ = command.Process.Kill()
		_ = command.Wait()
	})
	for lines := bufio.NewScanner(log); lines.Scan(); {
		if _, address, ok := strings.Cut(lines.Text(), "listening on "); ok {
			go func() { _, _ = io.Copy(io.Discard, log) }()
			return &Server{address, t, command}
		}
	}
	t.Fatal("the server did not start")
	return nil
}

// Run runs a command of the command line against it.
func (s *Server) Run(words ...string) {
	if said, err := exec.Command(s.command.Path, append(words, "--server", s.Address)...).CombinedOutput(); err != nil {
		s.t.Fatal(string(said))
	}
}

// Signal sends it a signal.
func (s *Server) Signal(signal syscall.Signal) { _ = s.command.Process.Signal(signal) }

// Freeze returns once all of its threads have stopped.
func (s *Server) Freeze() {
	s.Signal(syscall.SIGSTOP)
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", s.command.Process.Pid))
	for _, thread := range threads {
		Eventually(s.t, func() bool {
			state, err := os.ReadFile(thread)
			return err != nil || strings.Contains(string(state), ") T ")
		})
	}
}

// Eventually fails the test rather than hang.
func Eventually(t *testing.T, isSo func() bool) {
	t.Helper()
	for start := time.Now(); !isSo(); time.Sleep(5 * time.Millisecond) {
		if time.Since(start) > 2*time.Minute {
			t.Fatal("gave up waiting")
		}
	}
}
