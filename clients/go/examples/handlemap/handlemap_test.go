package handlemap

import (
	"context"
	"testing"

	"troveledger"
	"troveledger/internal/server"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestHandlesOutlastARestartAndGoStaleWhenReleased(t *testing.T) {
	ctx, address := context.Background(), server.Start(t).Address
	start := func() (*troveledger.Client, *Map) {
		client := must(troveledger.Connect(ctx, address, &troveledger.Options{IgnoreEnvironment: true}))
		return client, must(Open(ctx, client.Ledger("default"), "nfs"))
	}
	client, handles := start()
	a, b := must(handles.Allocate(ctx, "/a")), must(handles.Allocate(ctx, "/b"))
	client.Close()

	client, handles = start()
	defer client.Close()
	if must(handles.Get(ctx, a)) != "/a" || must(handles.Allocate(ctx, "/b")) != b || must(handles.Count(ctx)) != 2 {
		t.Fatal("the restart changed the map")
	}
	must(0, handles.Release(ctx, a))
	must(0, handles.Release(ctx, a))
	anyGeneration, outside := b, FileHandle{0: 1, 15: 1}
	anyGeneration[15] = 0
	for _, stale := range []FileHandle{a, {}, anyGeneration, outside} {
		if _, err := handles.Get(ctx, stale); err != ErrStale {
			t.Fatal(stale, err)
		}
		must(0, handles.Release(ctx, stale))
	}
	must(0, handles.ReleaseAll(ctx))
	if must(handles.Count(ctx)) != 0 || must(handles.Allocate(ctx, "/b")) == b {
		t.Fatal("a handle outlasted its release")
	}
}
