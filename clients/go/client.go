// Package troveledger is the client of trove-ledger, a durable allocator of 64-bit object handles.
// It is a thin layer over libtrove_ledger, which it finds with pkg-config.
//
//	client, err := troveledger.Connect(ctx, "127.0.0.1:7734", nil)
//	defer client.Close()
//	grant, err := client.Ledger("default").AllocateOne(ctx)
//
// Calls are retried until their context ends, and no retry makes a change twice. With no deadline they
// have the client's timeout. If an allocation or a claim is cut short, its handles are freed in the
// background.
//
// Every type is safe for many goroutines. A Close ends the calls that are in progress, and those of all that
// was made from what is closed, with ErrClosed.
package troveledger

// #cgo pkg-config: trove-ledger
// #cgo CFLAGS: -Wall -Wextra -Wno-unused-parameter
// #include "shim.h"
import "C"

import (
	"context"
	"fmt"
	"sync"
	"time"
)

// Options say how to connect. What is not set comes from the TROVE_LEDGER_ variables, and then from the
// [client] table of the configuration file. The first nine are as on the command line.
type Options struct {
	// Timeout is for a call with no deadline, and the most for a call of an Owner or a Pool. It is 30 s by
	// default. No call lasts more than 9 minutes.
	Timeout         time.Duration
	Config          string
	BearerToken     string
	BearerTokenFile string
	TLS             bool
	TLSCA           string
	TLSClientCert   string
	TLSClientKey    string
	TLSServerName   string
	// IgnoreEnvironment reads no variable.
	IgnoreEnvironment bool
	// WaitForServer keeps trying to connect until the timeout.
	WaitForServer bool
	// ExpectedStore refuses any store but the one with this id.
	ExpectedStore string
}

// use passes the options to the library, for as long as f runs.
func (o *Options) use(f func(*C.trove_ledger_options) error) error {
	if o == nil {
		o = &Options{}
	}
	when := func(isSet bool, value string) string {
		if isSet {
			return value
		}
		return ""
	}
	options := C.trove_ledger_options_new()
	defer C.trove_ledger_options_destroy(options)
	for name, value := range map[string]string{
		"timeout":           when(o.Timeout != 0, fmt.Sprintf("%dns", o.Timeout)),
		"config":            o.Config,
		"bearer-token":      o.BearerToken,
		"bearer-token-file": o.BearerTokenFile,
		"tls":               when(o.TLS, "true"),
		"tls-ca":            o.TLSCA,
		"tls-client-cert":   o.TLSClientCert,
		"tls-client-key":    o.TLSClientKey,
		"tls-server-name":   o.TLSServerName,
		"environment":       when(o.IgnoreEnvironment, "false"),
		"wait-for-server":   when(o.WaitForServer, "true"),
		"expected-store":    o.ExpectedStore,
	} {
		if err := checked(func() status { return C.trove_ledger_options_set(options, text(name), text(value)) }); err != nil {
			return err
		}
	}
	return f(options)
}

// A Client is a connection to one store, which restores itself when it breaks.
type Client struct {
	resource *resource
	native   *C.trove_ledger_client
	storeID  string
	mutex    sync.Mutex
	ledgers  map[string]*Ledger
}

// Connect connects to "HOST:PORT", or to a cluster's members with commas between. If server is empty, the
// variables or the configuration file name it. options may be nil.
func Connect(ctx context.Context, server string, options *Options) (*Client, error) {
	c := &Client{resource: newResource(), ledgers: map[string]*Ledger{}}
	c.resource.calls = make(chan struct{}, maxCalls)
	var native *C.trove_ledger_client
	err := options.use(func(options *C.trove_ledger_options) error {
		return c.resource.call(ctx, func(limit *limit) status {
			return C.trove_ledger_connect(optionalText(server), options, limit, &native)
		})
	})
	c.resource.onClose(func() { C.trove_ledger_client_destroy(native) })
	if err != nil {
		c.resource.close()
		return nil, err
	}
	c.native, c.storeID = native, C.GoString(C.trove_ledger_client_store_id(native))
	return c, nil
}

// StoreID is the id of the client's store. A node that saves it, and sets it as ExpectedStore, notices a
// store that was replaced while the node was down.
func (c *Client) StoreID() string { return c.storeID }

// Ledger returns the ledger of this name. Whether it exists shows at the first call.
func (c *Client) Ledger(name string) *Ledger {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if ledger := c.ledgers[name]; ledger != nil {
		return ledger
	}
	// If this fails, so does every call.
	ledger := &Ledger{resource: c.resource}
	ledger.invalid = c.resource.local(func() status {
		var native *C.trove_ledger
		opened := C.trove_ledger_open(c.native, text(name), &native)
		ledger.native = native
		c.resource.onClose(func() { C.trove_ledger_destroy(native) })
		return opened
	})
	c.ledgers[name] = ledger
	return ledger
}

// Reload reads the certificates and the bearer token again, as after a renewal. They come from options, or
// with nil from where they came at first.
func (c *Client) Reload(options *Options) error {
	reload := func(options *C.trove_ledger_options) error {
		return c.resource.local(func() status { return C.trove_ledger_client_reload(c.native, options) })
	}
	if options == nil {
		return reload(nil)
	}
	return options.use(reload)
}

// Close closes the client with its owners and pools. It waits up to a second for unused handles to be given
// back, and always returns nil.
func (c *Client) Close() error {
	c.resource.close()
	return nil
}
