CLANG ?= clang
BIN := node_modules/.bin
BPF_FLAGS := -target bpf -mcpu=v3 -O2 -g -Wall -Wextra -Wno-unused-parameter -Werror -Ibpf -I/usr/include/$(shell uname -m)-linux-gnu
BPF_HEADERS := $(wildcard bpf/*.h bpf/*/*.h)
C_FILES := $(shell find bpf scripts test -name '*.[ch]')
BPF_OBJECTS := $(patsubst bpf/%.c,build/%.bpf.o,$(wildcard bpf/*.c))
BENCH_OBJECTS := $(patsubst scripts/bench/bpf/%.c,build/bench/%.bpf.o,$(wildcard scripts/bench/bpf/*.c))
BUNDLE_ENTRIES := cli/bierd cli/bierctl cli/program config/config-worker daemon/bfd/bfd-worker

.PHONY: build typescript bundle demo test test-encapsulations test-vm soak fuzz lint format bench clean
.NOTPARALLEL:

build: bundle $(BPF_OBJECTS)

demo: setup-demo build
	node bin/bierctl.js demo

bench: setup-bench build $(BENCH_OBJECTS)
	node dist/scripts/bench/$(if $(filter pktgen --generator=pktgen,$(BENCH_FLAGS)),pktgen/)main.js $(BENCH_FLAGS)

test: setup-test build $(BENCH_OBJECTS) build/test/foreign.bpf.o lint
	$(BIN)/vitest run

test-encapsulations: setup-test build
	$(BIN)/vitest run --config test/lab/encapsulations.config.ts

test-vm: setup-vm build build/test/foreign.bpf.o
	node dist/scripts/vm/suites.js $(if $(VM_DRIVERS),--drivers $(VM_DRIVERS)) $(if $(VM_LINUX),--linux $(VM_LINUX)) -- $(VM_TESTS)

soak: setup-demo build
	CHAOS_SEED=$(or $(SEED),$(shell date +%s)) CHAOS_ROUNDS=$(or $(ROUNDS),100) $(BIN)/vitest run test/lab/daemon/chaos.test.ts

# Seconds for each target, the first seed, and a pattern for the names of the targets.
fuzz: export FUZZ_SECONDS ?= 30
fuzz: export FUZZ_SEED ?= $(shell date +%s)
fuzz: setup-fuzz build
	$(BIN)/vitest run test/fuzz -t '$(FUZZ_TARGET)'

lint: node_modules/.package-lock.json
	$(BIN)/eslint --max-warnings 0 .
	$(BIN)/depcruise src scripts
	$(BIN)/prettier --check .
	clang-format --dry-run --Werror $(C_FILES)

format: node_modules/.package-lock.json
	$(BIN)/prettier --write --log-level warn .
	clang-format -i $(C_FILES)

.PHONY: package-files deb test-packages

# All that `npm pack` ships.
package-files: build
	node dist/scripts/package/share.js build/share

deb: package-files
	node dist/scripts/package/deb.js build

# Installs from the npm registry and conda-forge, and takes minutes.
test-packages: setup-test build
	$(BIN)/vitest run --config test/package/slow/vitest.config.ts

clean:
	rm -rf build dist

setup-%: typescript
	node dist/scripts/setup.js $*

typescript: node_modules/.package-lock.json
	$(BIN)/tsc

# The commands run from a few files: loading their 800 modules one by one would slow each start.
# What uses require() stays outside.
bundle: typescript
	rm -rf dist/bundle
	$(BIN)/esbuild $(BUNDLE_ENTRIES:%=dist/src/%.js) --bundle --splitting --format=esm --platform=node \
		--entry-names=[name] --outdir=dist/bundle --log-level=warning \
		$(patsubst %,--external:%,commander koffi netlink pino prom-client)

build/%.bpf.o: bpf/%.c $(BPF_HEADERS)
	@mkdir -p $(@D)
	$(CLANG) $(BPF_FLAGS) -c $< -o $@

build/test/%.bpf.o: test/support/bpf/%.c $(BPF_HEADERS)
	@mkdir -p $(@D)
	$(CLANG) $(BPF_FLAGS) -c $< -o $@

build/bench/%.bpf.o: scripts/bench/bpf/%.c $(BPF_HEADERS) $(wildcard scripts/bench/bpf/*.h)
	@mkdir -p $(@D)
	$(CLANG) $(BPF_FLAGS) -c $< -o $@

# The native modules ship prebuilt or go unused, so no install script needs to run.
node_modules/.package-lock.json: package-lock.json
	@node -e 'process.exit(+(parseInt(process.versions.node) < 20))' || \
		{ echo 'bierd needs Node.js 20 or later on the PATH; under sudo, try: sudo env "PATH=$$PATH" make' >&2; exit 1; }
	npm ci --include=dev --ignore-scripts --no-audit --no-fund
