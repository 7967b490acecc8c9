package troveledger

// #include "shim.h"
import "C"

import (
	"context"
	"time"
)

// Stats are a ledger's statistics.
type Stats struct {
	// The handles of the ledger, which the next five add up to.
	Total uint64
	// Those that can be allocated now.
	Free uint64
	// Those that someone holds.
	Allocated uint64
	// Those that are free again after the next rotation.
	RecentlyFreed uint64
	// Those that are free again one rotation later.
	Overflow uint64
	// Those that only a claim can take, and that are neither allocated nor waiting.
	Reserved uint64
	// The most adjacent handles that are free. 0 from a server of release 0.1.
	LargestFreeBlock uint64
	// Handles allocated over the ledger's life.
	AllocatedTotal uint64
	// Handles freed over the ledger's life.
	FreedTotal uint64
	// Handles allocated per second, over the last minute.
	AllocationRate float64
	// Handles freed per second, over the last minute.
	FreeRate float64
	// The time until no handle is free at these rates, or infinity.
	SecondsToExhaustion float64
	// How long a freed handle waits at least.
	ReuseDelay time.Duration
	// What the next allocation is stamped with.
	Generation uint64
	// How many owners it has.
	Owners uint64
	// The allocated handles that have an owner.
	Owned uint64
	// The handles with a key, a value, a parent or several references.
	Bindings uint64
	// Whether it is paused, after a restore or during an import.
	Paused bool
	// Whether that is because its import is not whole.
	Importing bool
}

// Stats reads the ledger's statistics.
func (l *Ledger) Stats(ctx context.Context) (Stats, error) {
	var stats *C.trove_ledger_stats
	if err := l.call(ctx, func(limit *limit) status { return C.trove_ledger_get_stats(l.native, limit, &stats) }); err != nil {
		return Stats{}, err
	}
	defer free(stats)
	return Stats{
		Total:               uint64(stats.total),
		Free:                uint64(stats.free),
		Allocated:           uint64(stats.allocated),
		RecentlyFreed:       uint64(stats.recently_freed),
		Overflow:            uint64(stats.overflow),
		Reserved:            uint64(stats.reserved),
		LargestFreeBlock:    uint64(stats.largest_free_block),
		AllocatedTotal:      uint64(stats.allocated_total),
		FreedTotal:          uint64(stats.freed_total),
		AllocationRate:      float64(stats.allocation_rate),
		FreeRate:            float64(stats.free_rate),
		SecondsToExhaustion: float64(stats.seconds_to_exhaustion),
		ReuseDelay:          time.Duration(stats.reuse_delay_ms) * time.Millisecond,
		Generation:          uint64(stats.generation),
		Owners:              uint64(stats.owners),
		Owned:               uint64(stats.owned),
		Bindings:            uint64(stats.bindings),
		Paused:              bool(stats.paused),
		Importing:           bool(stats.importing),
	}, nil
}
