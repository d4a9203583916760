VERSION := 0.1.0

# SANITIZE=address (with UBSan) or SANITIZE=thread builds into a folder of its own.
BUILD ?= build$(if $(SANITIZE),-$(SANITIZE))
CFLAGS ?= -O2 -g

PACKAGES := libevent_core libevent_pthreads openssl liburing libisal liblz4 libzstd inih jansson \
            libnbd zlib blkid
WARNINGS := -Wall -Wextra -Wshadow -Wstrict-prototypes -Wmissing-prototypes -Wformat=2 -Wvla \
            -Wundef -Wwrite-strings -Wimplicit-fallthrough $(if $(WERROR),-Werror)
sanitize_address := -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer
sanitize_thread := -fsanitize=thread

ALL_CPPFLAGS := -I. -D_GNU_SOURCE -DSTRIDED_VERSION='"$(VERSION)"' \
                $(shell pkg-config --cflags $(PACKAGES) 2>/dev/null) $(CPPFLAGS)
ALL_CFLAGS := -std=gnu11 -pthread $(WARNINGS) $(sanitize_$(SANITIZE)) $(CFLAGS)
LIBS := -Wl,--as-needed $(shell pkg-config --libs $(PACKAGES) 2>/dev/null) -lm
TEST_LIBS := -lcmocka

find = $(sort $(shell find $(1) -name '$(2)' 2>/dev/null))
objects = $(patsubst %.c,$(BUILD)/obj/%.o,$(1))

MAINS := $(wildcard server/strided.c server/stridectl.c)
SOURCES := $(filter-out $(MAINS),$(call find,base backend cache proto replay server,*.c))
TEST_MAINS := $(call find,tests,test_*.c)
TEST_SUPPORT := $(call find,tests/support,*.c)
PROGRAMS := $(patsubst server/%.c,$(BUILD)/%,$(MAINS))
TESTS := $(patsubst %.c,$(BUILD)/%,$(TEST_MAINS))

.PHONY: all clean
.SECONDARY:
all: $(PROGRAMS) $(BUILD)/libstrided.a

$(BUILD)/obj/%.o: %.c
	@mkdir -p $(@D)
	$(CC) $(ALL_CPPFLAGS) $(ALL_CFLAGS) -MMD -MP -c $< -o $@

$(BUILD)/libstrided.a: $(call objects,$(SOURCES))
	$(RM) $@ && $(AR) qcs $@ $^

$(BUILD)/libsupport.a: $(call objects,$(TEST_SUPPORT))
	$(RM) $@ && $(AR) qcs $@ $^

$(PROGRAMS): $(BUILD)/%: $(BUILD)/obj/server/%.o $(BUILD)/libstrided.a
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ $(LIBS) -o $@

$(TESTS): $(BUILD)/%: $(BUILD)/obj/%.o $(BUILD)/libsupport.a $(BUILD)/libstrided.a
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) $^ $(LIBS) $(TEST_LIBS) -o $@

clean:
	$(RM) -r build build-*

-include $(call find,$(BUILD)/obj,*.d)
