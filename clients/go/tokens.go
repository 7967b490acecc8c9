package troveledger

// #include "shim.h"
import "C"

import (
	"context"
	"net/netip"
	"runtime"
	"unsafe"
)

// A Token is a signed handle to give to clients. It fits a file handle of NFS versions 2 to 4.
type Token [32]byte

// KeyID is the id of the key that signed it. A file server answers each request with the key of the token
// that it was shown, so that a client sees one token for an object.
func (t Token) KeyID() uint8 { return t[1] }

func (t *Token) native() *C.trove_ledger_token { return (*C.trove_ledger_token)(unsafe.Pointer(t)) }

// A Scope is the numbers of the ledger that a token belongs to, and of its export or 0.
type Scope struct{ Ledger, Export uint32 }

func goScope(scope C.trove_ledger_scope) Scope {
	return Scope{uint32(scope.ledger_number), uint32(scope.export_number)}
}

// Claims are what a token says. Compare them with TokenScope, and with the object's own grant.
type Claims struct {
	Scope Scope
	Grant Grant
}

// IssueToken has the server sign one allocated handle. export may be "", and a keyID of 0 is the newest.
func (l *Ledger) IssueToken(ctx context.Context, grant Grant, export string, keyID uint8) (token Token, err error) {
	err = l.callAbout(ctx, grant, func(limit *limit, handle, generation C.uint64_t) status {
		return C.trove_ledger_issue_token(l.native, limit, handle, generation, optionalText(export), C.uint8_t(keyID), token.native())
	})
	return token, err
}

// VerifyToken asks the server whether untrusted bytes are a token that may be used, and returns its handle.
// If not, it fails with ErrTokenForged, ErrTokenStale or ErrTokenDenied. presenter may be the zero address.
func (l *Ledger) VerifyToken(ctx context.Context, token []byte, presenter netip.Addr, toWrite bool) (Grant, error) {
	var grant C.trove_ledger_grant
	var address *C.char
	if presenter.IsValid() {
		address = text(presenter.WithZone("").String())
	}
	err := l.call(ctx, func(limit *limit) status {
		flags := flag(toWrite, C.TROVE_LEDGER_TO_WRITE)
		return C.trove_ledger_verify_token(l.native, limit, plain(token), length(token), address, flags, &grant)
	})
	return goGrant(grant), err
}

// TokenScope is the scope of the tokens of this ledger and export, which never changes. export may be "".
func (l *Ledger) TokenScope(ctx context.Context, export string) (Scope, error) {
	var scope C.trove_ledger_scope
	err := l.call(ctx, func(limit *limit) status {
		return C.trove_ledger_token_scope(l.native, limit, optionalText(export), &scope)
	})
	return goScope(scope), err
}

// A Keyring is the secret keys of a store, with which anyone can make any of its tokens. It makes no call,
// and needs no Close. Get it again after each rotation or retirement.
type Keyring struct{ native *C.trove_ledger_keyring }

func newKeyring(native *C.trove_ledger_keyring, err error) (*Keyring, error) {
	if err != nil {
		return nil, err
	}
	keyring := &Keyring{native}
	runtime.SetFinalizer(keyring, func(k *Keyring) { C.trove_ledger_keyring_destroy(k.native) })
	return keyring, nil
}

// Keys gets the store's keys from the server.
func (c *Client) Keys(ctx context.Context) (*Keyring, error) {
	var native *C.trove_ledger_keyring
	err := c.resource.call(ctx, func(limit *limit) status { return C.trove_ledger_keyring_fetch(c.native, limit, &native) })
	return newKeyring(native, err)
}

// LoadKeyring reads the file that `trove-ledger key save` writes.
func LoadKeyring(path string) (*Keyring, error) {
	var native *C.trove_ledger_keyring
	err := checked(func() status { return C.trove_ledger_keyring_load(text(path), &native) })
	return newKeyring(native, err)
}

// Verify checks that untrusted bytes are a token which one of these keys signed. If not, it fails with
// ErrTokenForged, or with ErrSigningKeyNotFound for a key that is retired, made up, or newer than the keyring.
// A stale token passes: compare the claims with the object.
func (k *Keyring) Verify(token []byte) (Claims, error) {
	defer runtime.KeepAlive(k)
	var said C.trove_ledger_claims
	err := checked(func() status { return C.trove_ledger_keyring_verify(k.native, plain(token), length(token), &said) })
	return Claims{goScope(said.scope), GrantOf(uint64(said.handle), uint64(said.generation))}, err
}

// Sign makes the token that the server would issue for these claims. A keyID of 0 is the newest.
func (k *Keyring) Sign(claims Claims, keyID uint8) (token Token, err error) {
	defer runtime.KeepAlive(k)
	said := C.trove_ledger_claims{scope: C.trove_ledger_scope{C.uint32_t(claims.Scope.Ledger), C.uint32_t(claims.Scope.Export)}}
	if said.handle, said.generation, err = claims.Grant.one(); err == nil {
		err = checked(func() status { return C.trove_ledger_keyring_sign(k.native, &said, C.uint8_t(keyID), token.native()) })
	}
	return token, err
}
