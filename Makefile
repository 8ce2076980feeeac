PREFIX ?= /usr/local
DESTDIR ?=
# npm would take these as its own, and look for its settings there.
unexport PREFIX DESTDIR
# Where the system's Node is too old or missing, build-tools puts one there.
export PATH := $(CURDIR)/.node/bin:$(PATH)

COMMANDS := netfs netfs_client netfs_server
SOURCES := $(shell find src -name '*.ts')
# These keep every core busy, and would take `make test` past four minutes on a small machine.
LOAD_TESTS = $(addprefix test/mount/,$(addsuffix .test.mjs,faults/storm freshness/races guards/crowd guards/fuzz \
  guards/limits guards/sessions calls/model calls/streaming calls/stress))
tests-in = $(filter-out $(LOAD_TESTS),$(sort $(foreach folder,$(1),$(wildcard test/$(folder)/*.test.mjs))))
AGAIN_WITH_WRITE_BACK = $(addprefix test/mount/calls/,$(addsuffix .test.mjs,posix programs model)) $(filter-out %/keys.test.mjs,$(call tests-in,mount/faults))
UNIT_TESTS = $(call tests-in,unit/cache unit/changes unit/delta unit/formats unit/protocol)
SHELL_SCRIPTS = $(wildcard install.sh .ci/run etc/completion/*.bash packaging/arch/PKGBUILD packaging/arch/*.install) \
  $(shell find src systemd test bench packaging/debian -name '*.sh')
NEED := sh src/setup/system-packages.sh
BIN := node_modules/.bin
TSC := $(BIN)/tsc --incremental --tsBuildInfoFile dist/.tsbuildinfo
# Node parses these certificates at each start, and only the tests that install from a registry need them.
NODE_TEST := env -u NODE_EXTRA_CA_CERTS node --test --test-reporter=spec

.PHONY: all addons build-tools compiled demo test-tools test test-unit test-caching test-joining test-faults test-moving test-write-back test-pins test-deltas test-watch test-simulation test-load test-fuzz soak test-compat test-cluster test-cluster-busy test-cluster-quiet test-system bench bench-clients lint deb install uninstall clean

all: addons compiled

compiled: $(COMMANDS) dist/.compiled

build-tools:
	@sh src/setup/ensure-node.sh
	@$(NEED) build

# The install scripts would only compile fuse-native without its patch.
node_modules/.installed: package-lock.json | build-tools
	npm install --global=false --location=project --ignore-scripts --include=dev --no-save --no-audit --no-fund --loglevel=error
	@touch $@

addons: node_modules/.installed
	@node src/setup/build-addons.mjs

dist/.compiled: $(SOURCES) tsconfig.json node_modules/.installed
	$(TSC) $(TSCFLAGS)
	@touch $@

$(COMMANDS): src/setup/launcher.sh $(wildcard .node/version) | build-tools
	@sh src/setup/launcher.sh $@ > $@
	@chmod 755 $@

demo: all
	@exec bash src/setup/demo.sh

build/quick-start: test/support/quick-start.cjs dist/.compiled | addons
	@node $<

test-tools: all build/quick-start
	@$(NEED) test

test: test-tools
	$(NODE_TEST) --test-concurrency=3 $(call tests-in,mount/calls mount/cli mount/guards) $(UNIT_TESTS)

test-unit: all
	$(NODE_TEST) $(UNIT_TESTS)

test-caching: test-tools
	$(NODE_TEST) --test-concurrency=2 $(call tests-in,mount/caching mount/freshness)

test-joining: test-tools
	$(NODE_TEST) --test-concurrency=2 $(call tests-in,mount/joining)

test-faults: test-tools
	$(NODE_TEST) --test-concurrency=2 $(call tests-in,mount/faults)

test-moving: test-tools
	$(NODE_TEST) --test-concurrency=2 $(call tests-in,mount/moving)

test-write-back: test-tools
	$(NODE_TEST) --test-concurrency=2 $(call tests-in,mount/write-back)
	NETFS_TEST_WRITE_BACK=1 $(NODE_TEST) --test-concurrency=2 $(AGAIN_WITH_WRITE_BACK)

test-pins: test-tools
	$(NODE_TEST) --test-concurrency=2 $(call tests-in,mount/pins)

test-deltas: test-tools
	$(NODE_TEST) --test-concurrency=2 $(call tests-in,mount/deltas)

test-watch: test-tools
	$(NODE_TEST) --test-concurrency=2 $(call tests-in,mount/watch)

test-simulation: all
	$(NODE_TEST) --test-concurrency=2 test/simulation/*.test.mjs

test-load: test-tools
	$(NODE_TEST) --test-concurrency=2 $(LOAD_TESTS)

test-fuzz: test-tools
	$(NODE_TEST) --test-concurrency=2 $(call tests-in,unit/fuzz mount/fuzz)

soak: test-tools
	$(NODE_TEST) --test-concurrency=1 test/soak/*.test.mjs

test-compat: test-tools
	node --test --test-reporter=spec --test-concurrency=2 test/system/releases/*.test.mjs

test-cluster: test-cluster-busy test-cluster-quiet

test-cluster-busy: test-tools
	@$(NEED) cluster
	$(NODE_TEST) test/system/cluster/faults.test.mjs

test-cluster-quiet: test-tools
	@$(NEED) cluster
	$(NODE_TEST) --test-concurrency=1 $(filter-out %/faults.test.mjs,$(call tests-in,system/cluster))

test-system: all
	@$(NEED) deb system
	sh test/system/install/run.sh

bench: all
	@$(NEED) bench
	@if [ ! -e build/rclone/bin/rclone ] && command -v micromamba >/dev/null; then \
	  micromamba create -q -y -p '$(CURDIR)/build/rclone' --override-channels -c conda-forge rclone >&2 || \
	    echo "No current rclone could be fetched, so the system's is used." >&2; \
	fi
	node bench/run.mjs --targets

bench-clients: all
	node bench/clients.mjs

lint: node_modules/.installed
	@$(NEED) lint
	$(TSC) --noEmit
	$(BIN)/tsc --noEmit --strict --checkJs --skipLibCheck --module node20 --types node src/setup/*.mjs
	$(BIN)/eslint --max-warnings=0 .
	$(NODE_TEST) test/unit/lint/*.test.mjs
	$(BIN)/prettier --check .
	shellcheck $(SHELL_SCRIPTS)

deb: compiled
	@$(NEED) deb
	sh packaging/debian/build.sh

install: all
	@DESTDIR='$(DESTDIR)' PREFIX='$(PREFIX)' sh src/setup/files.sh install

uninstall:
	@DESTDIR='$(DESTDIR)' PREFIX='$(PREFIX)' sh src/setup/files.sh remove

clean:
	rm -rf dist build $(COMMANDS) netfs_*.deb
