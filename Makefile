PREFIX ?= /usr/local
DESTDIR ?=
# npm would take these as its own, and look for its settings there.
unexport PREFIX DESTDIR
# Where the system's Node is too old or missing, build-tools puts one there.
export PATH := $(CURDIR)/.node/bin:$(PATH)

COMMANDS := netfs netfs_client netfs_server
SOURCES := $(shell find src -name '*.ts')
# These keep every core busy, and would take `make test` past five minutes on a small machine.
LOAD_TESTS = $(addprefix test/,$(addsuffix .test.mjs,faults/storm freshness/races guards/crowd guards/fuzz \
  guards/limits guards/sessions mount/model mount/streaming mount/stress))
tests-in = $(filter-out $(LOAD_TESTS),$(sort $(foreach folder,$(1),$(wildcard test/$(folder)/*.test.mjs))))
AGAIN_WITH_WRITE_BACK = $(addprefix test/mount/,$(addsuffix .test.mjs,posix programs model)) $(filter-out %/keys.test.mjs,$(call tests-in,faults))
FOLDERS_APART := caching cluster compat faults freshness joining lint moving simulation soak system watch write-back
TESTS = $(call tests-in,$(filter-out $(FOLDERS_APART),$(notdir $(wildcard test/*))))
SHELL_SCRIPTS = $(wildcard install.sh .ci/run etc/completion/*.bash packaging/arch/PKGBUILD packaging/arch/*.install) \
  $(shell find src systemd test bench packaging/debian -name '*.sh')
NEED := sh src/setup/system-packages.sh
BIN := node_modules/.bin
NODE_TEST := node --test --test-reporter=spec

.PHONY: all addons build-tools compiled demo test test-caching test-joining test-faults test-moving test-write-back test-watch test-simulation test-load soak test-compat test-cluster test-system bench bench-clients lint deb install uninstall clean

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
	$(BIN)/tsc --incremental --tsBuildInfoFile dist/.tsbuildinfo
	@touch $@

$(COMMANDS): src/setup/launcher.sh $(wildcard .node/version) | build-tools
	@sh src/setup/launcher.sh $@ > $@
	@chmod 755 $@

demo: all
	@exec bash src/setup/demo.sh

test: all
	@$(NEED) test
	$(NODE_TEST) --test-concurrency=2 $(TESTS)

test-caching: all
	@$(NEED) test
	$(NODE_TEST) --test-concurrency=2 $(call tests-in,caching freshness)

test-joining: all
	@$(NEED) test
	$(NODE_TEST) --test-concurrency=2 $(call tests-in,joining)

test-faults: all
	@$(NEED) test
	$(NODE_TEST) --test-concurrency=2 $(call tests-in,faults)

test-moving: all
	@$(NEED) test
	$(NODE_TEST) --test-concurrency=2 $(call tests-in,moving)

test-write-back: all
	@$(NEED) test
	$(NODE_TEST) --test-concurrency=2 $(call tests-in,write-back)
	NETFS_TEST_WRITE_BACK=1 $(NODE_TEST) --test-concurrency=2 $(AGAIN_WITH_WRITE_BACK)

test-watch: all
	@$(NEED) test
	$(NODE_TEST) --test-concurrency=2 $(call tests-in,watch)

test-simulation: all
	$(NODE_TEST) --test-concurrency=2 test/simulation/*.test.mjs

test-load: all
	@$(NEED) test
	$(NODE_TEST) --test-concurrency=2 $(LOAD_TESTS)

soak: all
	@$(NEED) test
	$(NODE_TEST) --test-concurrency=1 test/soak/*.test.mjs

test-compat: all
	@$(NEED) test
	$(NODE_TEST) test/compat/*.test.mjs

test-cluster: all
	@$(NEED) test cluster
	$(NODE_TEST) --test-concurrency=1 test/cluster/*.test.mjs

test-system: all deb
	@$(NEED) system
	base=$$(mktemp -d /var/tmp/netfs-base-XXXXXX); trap 'rm -rf "$$base"' EXIT; \
	  NETFS_TEST_BASE_ROOT=$${NETFS_TEST_BASE_ROOT:-$$base} $(NODE_TEST) --test-concurrency=1 test/system/*.test.mjs

bench: all
	@$(NEED) bench
	node bench/run.mjs --targets

bench-clients: all
	node bench/clients.mjs

lint: node_modules/.installed
	@$(NEED) lint
	$(BIN)/tsc --noEmit
	$(BIN)/tsc --noEmit --strict --checkJs --skipLibCheck --module node20 --types node src/setup/*.mjs
	$(BIN)/eslint --max-warnings=0 .
	$(NODE_TEST) test/lint/*.test.mjs
	$(BIN)/prettier --check .
	shellcheck $(SHELL_SCRIPTS)

deb: compiled
	@$(NEED) deb
	sh packaging/debian/build.sh amd64
	sh packaging/debian/build.sh arm64

install: all
	@DESTDIR='$(DESTDIR)' PREFIX='$(PREFIX)' sh src/setup/files.sh install

uninstall:
	@DESTDIR='$(DESTDIR)' PREFIX='$(PREFIX)' sh src/setup/files.sh remove

clean:
	rm -rf dist build $(COMMANDS) netfs_*.deb
