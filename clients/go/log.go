package troveledger

// #include "shim.h"
import "C"

import (
	"sync/atomic"
	"unsafe"
)

// A Level is how serious a line of the log is.
type Level int

// The levels.
const (
	// Something will not work again by itself.
	LevelError Level = C.TROVE_LEDGER_LOG_ERROR
	// The server does not answer, or work in the background has failed.
	LevelWarning Level = C.TROVE_LEDGER_LOG_WARNING
	// The server answers again, or a ledger was set up.
	LevelInfo Level = C.TROVE_LEDGER_LOG_INFO
)

var logger atomic.Pointer[func(Level, string)]

// SetLogger sends the library's log to log. nil turns it off, which is the default. The log has what no call
// returns, such as outages. log should be quick, and must not call this package.
func SetLogger(log func(level Level, message string)) {
	logger.Store(&log)
	C.trove_ledger_set_log(C.trove_ledger_log_callback(C.shim_log), nil)
}

//export shim_log
func shim_log(_ unsafe.Pointer, level C.trove_ledger_log_level, message *C.char) {
	if log := *logger.Load(); log != nil {
		log(Level(level), C.GoString(message))
	}
}
