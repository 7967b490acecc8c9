# Builds and installs libtrove_ledger, and the adapter for OrangeFS. It needs cargo, a C compiler and
# GNU binutils.
#
#     make -C clients/c install PREFIX=DIR [DESTDIR=DIR]

PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include
CARGO ?= cargo
CBINDGEN ?= cbindgen
OBJCOPY ?= objcopy
CFLAGS ?= -O2 -g
CARGO_TARGET_DIR ?= ../../target

ifneq ($(patsubst /%,/,$(firstword $(PREFIX) /)),/)
$(error PREFIX is $(PREFIX); give an absolute path, since pkg-config's files hold it)
endif

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
SONAME := libtrove_ledger.so.0
SHARED := libtrove_ledger.so.$(VERSION)
# What Rust's standard library needs.
SYSTEM_LIBS := -lpthread -ldl -lm
RUST := $(CARGO_TARGET_DIR)/release/libtrove_ledger_c.a
OUT := $(CARGO_TARGET_DIR)/release/c

all: $(OUT)/$(SHARED) $(OUT)/libtrove_ledger.a $(OUT)/libtrove_ledger_orangefs.a

# root often has no cargo, so `make && sudo make install` installs what was built.
$(RUST): $(if $(shell command -v $(CARGO)),FORCE)
	$(CARGO) build --locked --release --package trove-ledger-c --target-dir $(CARGO_TARGET_DIR)

# One object in which only the header's functions are global, so that it can be linked beside
# any other library, even one with Rust or ring inside.
$(OUT)/trove_ledger.o: $(RUST) include/trove_ledger.h
	mkdir -p $(OUT)
	grep -v '^ *//' include/trove_ledger.h | grep -o 'trove_ledger_[a-z_]*(' | tr -d '(' >$@.symbols
	$(LD) -r --gc-sections --force-group-allocation $$(sed 's/^/--require-defined=/' $@.symbols) -o $@.all $<
	$(OBJCOPY) --keep-global-symbols=$@.symbols --strip-debug -R .llvmbc -R .llvmcmd $@.all $@
	rm $@.all

# It cannot be unloaded, since its threads and its fork handler outlive a dlclose.
$(OUT)/$(SHARED): $(OUT)/trove_ledger.o
	$(CC) -shared -Wl,-soname,$(SONAME),-z,nodelete,-z,defs,--gc-sections $(LDFLAGS) -o $@ $< $(SYSTEM_LIBS)

$(OUT)/trove_ledger_orangefs.o: $(wildcard ../orangefs/src/*) include/trove_ledger.h
	mkdir -p $(OUT)
	$(CC) -std=c11 -Wall -Wextra -fPIC -fvisibility=hidden -Iinclude $(CPPFLAGS) $(CFLAGS) \
		-r -nostdlib -o $@.all $(filter %.c,$^)
	$(OBJCOPY) --localize-hidden $@.all $@
	rm $@.all

$(OUT)/lib%.a: $(OUT)/%.o
	rm -f $@
	$(AR) rcs $@ $<

install: all
	install -D -m 644 -t '$(DESTDIR)$(INCLUDEDIR)' include/trove_ledger.h
	install -D -m 755 -t '$(DESTDIR)$(LIBDIR)' $(OUT)/$(SHARED)
	ln -sf $(SHARED) '$(DESTDIR)$(LIBDIR)/$(SONAME)'
	ln -sf $(SONAME) '$(DESTDIR)$(LIBDIR)/libtrove_ledger.so'
	for template in trove-ledger.pc.in ../orangefs/trove-ledger-orangefs.pc.in; do \
		{ printf '%s\n' 'prefix=$(PREFIX)' 'libdir=$(LIBDIR:$(PREFIX)/%=$${prefix}/%)' \
			'includedir=$(INCLUDEDIR:$(PREFIX)/%=$${prefix}/%)' | sed 's/ /\\ /g'; \
		sed 's/@VERSION@/$(VERSION)/; s/@SYSTEM_LIBS@/$(SYSTEM_LIBS)/' $$template; } | \
		install -D -m 644 /dev/stdin '$(DESTDIR)$(LIBDIR)/pkgconfig/'$$(basename $$template .in) || exit; \
	done
	install -m 644 -t '$(DESTDIR)$(LIBDIR)' $(OUT)/libtrove_ledger.a $(OUT)/libtrove_ledger_orangefs.a

# For a change to the API.
header:
	$(CBINDGEN) --quiet --output include/trove_ledger.h

check-header:
	$(CBINDGEN) --quiet | diff -u include/trove_ledger.h -

clean:
	rm -rf $(OUT)

.PHONY: all install header check-header clean FORCE
.DELETE_ON_ERROR:
