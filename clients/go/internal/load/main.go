// The Go side of `cargo bench --bench clients`. It prints how many handles a second it got.
//
//	load HOST:PORT pool|calls GOROUTINES SECONDS
package main

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"time"

	"troveledger"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func main() {
	ctx, goroutines := context.Background(), must(strconv.Atoi(os.Args[3]))
	ledger := must(troveledger.Connect(ctx, os.Args[1], nil)).Ledger("default")
	take, takesPerLookAtTheClock := ledger.AllocateOne, 1
	if os.Args[2] == "pool" {
		take, takesPerLookAtTheClock = must(ledger.Pool(nil)).Take, 4096
	}
	start, duration, counts := time.Now(), must(time.ParseDuration(os.Args[4]+"s")), make(chan int)
	for i := 0; i < goroutines; i++ {
		go func() {
			count := 0
			for ; time.Since(start) < duration; count += takesPerLookAtTheClock {
				for j := 0; j < takesPerLookAtTheClock; j++ {
					must(take(ctx))
				}
			}
			counts <- count
		}()
	}
	total := 0
	for i := 0; i < goroutines; i++ {
		total += <-counts
	}
	fmt.Printf("%f\n", float64(total)/time.Since(start).Seconds())
}
