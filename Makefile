# make            builds build/strided and build/stridectl; installs no packages
# make run        serves a demo pool from ./demo
# make test       runs every test, or those whose path holds ONLY=TEXT
# make simulate   runs SEED=N or SEEDS=A-B in the simulator; VERBOSE=1 shows the log
# make test-ceph  runs a pool on a Ceph cluster that it starts
# make soak       runs verified load through faults and crashes for SOAK_SECONDS
# make coverage   runs the tests, or ONLY=TEXT, and shows which lines they reach
# make mutants    puts known faults, or ONLY=TEXT, into a copy and fails if the tests miss one
# make lint       clang-format, the floors, clang-tidy, shellcheck, the man pages and the faults
# make fuzz       runs each fuzz target, or ONLY=TEXT, for FUZZ_SECONDS
# make bench      measures beside nbdkit and qemu-nbd; QUICK=1 is short, ONLY=REGEX picks cases
# make install    takes PREFIX and DESTDIR
# make deb        builds a Debian package into build/deb/
# make compile_commands.json  tells editors how each file is compiled
#
# Those that run or check something, and deb, install the packages they lack, unless NO_INSTALL=1.
# SANITIZE=address (with UBSan) or SANITIZE=thread builds into a folder of its own.
# WERROR=1 makes warnings errors. RBD=0 leaves Ceph out even if its headers are there.

VERSION := 0.1.0

BUILD ?= build$(if $(SANITIZE),-$(SANITIZE))
CFLAGS ?= -O2 -g
FUZZ_SECONDS ?= 10

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
DATADIR ?= $(PREFIX)/share
UNITDIR ?= $(PREFIX)/lib/systemd/system

PACKAGES := $(shell scripts/packages modules)
RBD ?= $(shell $(CC) $(CPPFLAGS) -E -include rbd/librbd.h - </dev/null >/dev/null 2>&1 && echo 1)
WARNINGS := -Wall -Wextra -Wshadow -Wstrict-prototypes -Wmissing-prototypes -Wformat=2 -Wvla \
            -Wundef -Wwrite-strings -Wimplicit-fallthrough $(if $(WERROR),-Werror)
sanitize_address := -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer
sanitize_thread := -fsanitize=thread
sanitize_fuzzer := $(sanitize_address) -fsanitize=fuzzer-no-link

# librbd is loaded at run time, so only its headers matter here.
ALL_CPPFLAGS := -I. -D_GNU_SOURCE -DSTRIDED_VERSION='"$(VERSION)"' \
                $(if $(filter 1,$(RBD)),-DHAVE_RBD) \
                $(shell pkg-config --cflags $(PACKAGES) 2>/dev/null) $(CPPFLAGS)
ALL_CFLAGS := -std=gnu11 -pthread $(WARNINGS) $(sanitize_$(SANITIZE)) $(CFLAGS)
LIBS := -Wl,--as-needed $(shell pkg-config --libs $(PACKAGES) 2>/dev/null) -lm
TEST_LIBS := -lcmocka -liscsi

find = $(sort $(shell find $(1) -name '$(2)' 2>/dev/null))
objects = $(patsubst %.c,$(BUILD)/obj/%.o,$(1))
chosen = $(foreach path,$(1),$(if $(findstring $(or $(ONLY),/),$(path)),$(path)))
# A second make sees the packages that the first has just installed.
AGAIN = --no-print-directory $(if $(findstring -j,$(MAKEFLAGS)),,-j$(shell nproc))

MAINS := server/strided.c server/stridectl.c
SOURCES := $(filter-out $(MAINS),$(call find,base sim backend cache proto replay server,*.c))
TEST_SUPPORT := $(filter-out %/simulate.c %/test_seeds.c,$(call find,tests/support tests/simulator,*.c))
PROGRAMS := $(patsubst server/%.c,$(BUILD)/%,$(MAINS))
TESTS := $(patsubst %.c,$(BUILD)/%,$(call find,tests,test_*.c))
# These run one thread at a time, so ThreadSanitizer would take minutes and could find nothing.
TESTS := $(filter-out $(if $(filter thread,$(SANITIZE)),%/test_player %/test_seeds),$(TESTS))
FUZZERS := $(patsubst %.c,$(BUILD)/%,$(call find,tests/fuzz,fuzz_*.c))
BENCHES := $(patsubst %/,$(BUILD)/%,$(sort $(dir $(call find,bench,*.c))))

.PHONY: all run test test-programs lint lint-now fuzz fuzzers install uninstall deb clean libraries
.PHONY: bench bench-programs test-ceph soak simulate
.PHONY: mutants coverage compile_commands.json
.SECONDARY:
.DELETE_ON_ERROR:
all: $(PROGRAMS)

libraries:
	@scripts/packages check

$(BUILD)/obj/%.o: %.c | libraries
	@mkdir -p $(@D)
	$(CC) $(ALL_CPPFLAGS) $(ALL_CFLAGS) -MMD -MP -c $< -o $@

$(BUILD)/libstrided.a: $(call objects,$(SOURCES))
	@$(RM) $@ && $(AR) qcs $@ $^

$(BUILD)/libsupport.a: $(call objects,$(TEST_SUPPORT))
	@$(RM) $@ && $(AR) qcs $@ $^

$(PROGRAMS): $(BUILD)/%: $(BUILD)/obj/server/%.o $(BUILD)/libstrided.a
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ $(LIBS) -o $@

$(TESTS) $(FUZZERS): $(BUILD)/%: $(BUILD)/obj/%.o $(BUILD)/obj/tests/support/testing.o \
        $(BUILD)/libsupport.a $(BUILD)/libstrided.a
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ $(LIBS) $(TEST_LIBS) -o $@
$(FUZZERS): TEST_LIBS += -fsanitize=fuzzer

$(BUILD)/simulate: $(BUILD)/obj/tests/simulator/simulate.o $(BUILD)/libsupport.a $(BUILD)/libstrided.a
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ $(LIBS) -o $@

# Each folder of sources in bench/ is a program.
$(foreach bench,$(BENCHES),$(eval $(bench): $(call objects,$(wildcard $(bench:$(BUILD)/%=%)/*.c))))
$(BENCHES): $(BUILD)/libstrided.a
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $(filter %.o,$^) $(filter %.a,$^) $(LIBS) -liscsi -o $@

run:
	@scripts/packages install build run
	@$(MAKE) $(AGAIN) -s all
	@exec scripts/demo $(BUILD)

test-programs: all $(call chosen,$(TESTS))

test:
	@scripts/packages install build test
	@$(MAKE) $(AGAIN) -s test-programs
	@scripts/run-tests $(call chosen,$(TESTS))

simulate:
	@scripts/packages install build test
	@$(MAKE) $(AGAIN) -s $(BUILD)/simulate
	@$(BUILD)/simulate $(or $(SEEDS),$(SEED),1-100)

coverage:
	@scripts/packages install build test coverage
	@$(MAKE) $(AGAIN) -s test-programs BUILD=build-coverage \
	    CFLAGS='-O0 -g --coverage -fprofile-update=atomic'
	@scripts/coverage build-coverage $(call chosen,$(TESTS:$(BUILD)/%=build-coverage/%))

mutants:
	@scripts/packages install build test
	@$(MAKE) $(AGAIN) -s all
	@scripts/mutants run $(BUILD)

compile_commands.json: | libraries
	@scripts/compile-commands $(CC) $(ALL_CPPFLAGS) $(ALL_CFLAGS) -- $(MAINS) $(SOURCES) \
	    $(call find,tests bench,*.c) >$@

test-ceph:
	@scripts/packages install build ceph
	@$(MAKE) $(AGAIN) -s -W backend/device/remote_rbd.c all
	@tests/ceph/run $(BUILD)

soak:
	@scripts/packages install build test
	@$(MAKE) $(AGAIN) -s all $(BUILD)/tests/server/test_soak
	@SOAK_SECONDS=$(or $(SOAK_SECONDS),1800) $(BUILD)/tests/server/test_soak

lint:
	@scripts/packages install build test lint
	@$(MAKE) --no-print-directory lint-now

lint-now:
	@scripts/lint $(ALL_CPPFLAGS) -std=gnu11

fuzzers: $(call chosen,$(FUZZERS))

fuzz:
	@scripts/packages install build test fuzz
	@$(MAKE) $(AGAIN) -s fuzzers SANITIZE=fuzzer BUILD=build-fuzzer CC=clang CFLAGS='-O1 -g'
	@scripts/run-fuzzers $(FUZZ_SECONDS) $(call chosen,$(FUZZERS:$(BUILD)/%=build-fuzzer/%))

bench-programs: all $(BENCHES)

bench:
	@scripts/packages install build bench
	@$(MAKE) $(AGAIN) -s bench-programs
	@BUILD=$(BUILD) bench/run $(if $(QUICK),--quick) '$(ONLY)'

install: all
	install -D -t '$(DESTDIR)$(BINDIR)' $(PROGRAMS)
	install -D -m 644 -t '$(DESTDIR)$(DATADIR)/man/man1' man/stridectl.1
	install -D -m 644 -t '$(DESTDIR)$(DATADIR)/man/man5' man/strided.conf.5
	install -D -m 644 -t '$(DESTDIR)$(DATADIR)/man/man8' man/strided.8
	install -D -m 644 etc/completion.bash '$(DESTDIR)$(DATADIR)/bash-completion/completions/strided'
	ln -sf strided '$(DESTDIR)$(DATADIR)/bash-completion/completions/stridectl'
	install -D -m 644 -t '$(DESTDIR)$(DATADIR)/doc/strided/examples' etc/strided.conf
	for page in README.md $(call find,docs,*.md) $(call find,docs,*.svg); do \
	    install -D -m 644 $$page '$(DESTDIR)$(DATADIR)/doc/strided/'$$page || exit; done
	install -D -m 644 etc/strided.sysusers '$(DESTDIR)$(PREFIX)/lib/sysusers.d/strided.conf'
	sed 's|/usr/bin/|$(BINDIR)/|' etc/strided.service | \
	    install -D -m 644 /dev/stdin '$(DESTDIR)$(UNITDIR)/strided.service'

uninstall:
	$(RM) $(foreach file,$(BINDIR)/strided $(BINDIR)/stridectl $(UNITDIR)/strided.service \
	    $(PREFIX)/lib/sysusers.d/strided.conf $(addprefix $(DATADIR)/,man/man1/stridectl.1 \
	    man/man5/strided.conf.5 man/man8/strided.8 bash-completion/completions/strided \
	    bash-completion/completions/stridectl),'$(DESTDIR)$(file)')
	$(RM) -r '$(DESTDIR)$(DATADIR)/doc/strided'

deb:
	@scripts/packages install build deb
	@scripts/build-deb $(BUILD)/deb

clean:
	$(RM) -r build build-*

-include $(call find,$(BUILD)/obj,*.d)
