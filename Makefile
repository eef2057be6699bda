GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT_PACKAGE := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)
GOLANGCI_LINT := bin/golangci-lint-$(GOLANGCI_LINT_VERSION)
RUFF_VERSION := 0.17.8
RUFF := bin/ruff-$(RUFF_VERSION)/bin/ruff

# The race detector needs a C compiler. Without one the tests still run, except in CI.
RACE := $(if $(or $(CI),$(filter 1,$(shell go env CGO_ENABLED))),-race)
PACKAGES := ./...
# These are modules of their own, which keeps chromedp and River out of this one's requirements.
OTHER_MODULES := internal/testing/browsertest examples/embed-in-river
VERSION = $(shell git describe --tags --always --dirty)
FUZZTIME := 20s

.DEFAULT_GOAL := help
.PHONY: help build demo test test-real soak test-servers linter lint bench dist check-install schema fuzz chaos \
  record-api dev-kafka clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-13s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

build: ## Build bin/triggerd
	CGO_ENABLED=0 go build -trimpath -o bin/triggerd ./cmd/triggerd

demo: build ## Run 50 triggers over a Kafka topic, kill the daemon three times, and check the store
	go run ./internal/cmd/demo $(DEMO)

test: ## Run the quick tests, with the race detector; those whose server is not installed skip
	go test $(RACE) -timeout 30m $(PACKAGES)
	for module in $(OTHER_MODULES); do go test -C $$module $(RACE) -count 1 ./... || exit; done

# These suites use the real server in place of its emulator. Elsewhere, the tests that need one are named TestReal….
REAL_SUITES := ./sink/airflow ./producer/kafka ./sink/kafka ./sink/mongodb
# with_tests lists the packages that have tests of a prefix, apart from some.
with_tests = $(filter-out $(2),$(sort $(patsubst %/,./%,$(dir $(shell grep -rl --include='*_test.go' '^func $(1)' *)))))

# Each package starts servers of its own, so only two run at once.
test-real: ## Run the tests against Apache Kafka, MongoDB, Airflow and PgBouncer; see test-servers
	TRIGGERD_TEST_REAL=1 go test $(RACE) -p 2 -timeout 20m $(REAL_SUITES)
	TRIGGERD_TEST_REAL=1 go test $(RACE) -p 2 -timeout 20m -run '^TestReal' \
	  $(call with_tests,TestReal,$(REAL_SUITES))

soak: ## Run the long tests, with three Kafka brokers; SOAK=regexp chooses among them
	TRIGGERD_TEST_REAL=1 TRIGGERD_TEST_SOAK=1 go test -count 1 -p 1 -timeout 60m -v -run '^TestSoak.*$(SOAK)' \
	  $(call with_tests,TestSoak)

test-servers: ## Install Kafka, MongoDB, Airflow, moto and the Service Bus emulator; needs Maven, micromamba, Python and Node.js
	cd internal/testing/servicebustest/peer && npm ci --ignore-scripts --no-audit --no-fund
	tools/servers/install

linter: $(GOLANGCI_LINT) ## Build golangci-lint

lint: $(GOLANGCI_LINT) $(RUFF) ## Run golangci-lint, which includes go vet and the import rules, and ruff
	$(RUFF) check --no-cache --line-length 120 .
	go mod tidy -diff
	$(GOLANGCI_LINT) run ./...
	for module in $(OTHER_MODULES); do \
	  (cd $$module && go mod tidy -diff && $(CURDIR)/$(GOLANGCI_LINT) run ./...) || exit; \
	done

bench: build ## Measure the daemon against its baselines; pass flags in BENCH, such as BENCH=-h
	go run ./internal/cmd/bench -triggerd bin/triggerd $(BENCH)

dist: ## Build the archives and SHA256SUMS in dist/; TARGETS="linux/amd64 darwin/arm64" builds only those
	go run ./internal/cmd/dist -version '$(VERSION)' $(TARGETS)

check-install: ## Run a first job with the binary of this machine's archive, and with one from go install
	.ci/check-install

schema: ## Write docs/triggerd.schema.json again, after a change to the configuration's keys
	go test ./internal/daemon/cli -run TestTheCommittedSchemaIsCurrent -update-schema

# By default each new input is shrunk for up to a minute, in which a short run would do nothing else.
fuzz: ## Run each fuzz test for FUZZTIME; FUZZ=regexp chooses among them, and FUZZFLAGS go to go test
	@git grep --untracked -Eo '^func Fuzz[A-Za-z0-9_]+' -- '*_test.go' | sed 's|/[^/]*:func | |' | grep -E '$(or $(FUZZ),.)' | \
	  { failed=0; while read -r package name; do echo "== $$package $$name"; \
	    go test "./$$package" -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZTIME) \
	      -fuzzminimizetime 20x $(FUZZFLAGS) </dev/null || failed=1; \
	  done; exit $$failed; }

chaos: build ## Run real daemons through 200 faults and check the promises; pass flags in CHAOS, such as CHAOS=-h
	CGO_ENABLED=0 GOFLAGS='$(shell go env GOFLAGS) -trimpath' go run ./internal/cmd/chaos -triggerd bin/triggerd $(CHAOS)

record-api: ## Add new Go names, keys, flags, routes and metrics to testdata/api, from which nothing is ever removed
	RECORD_API=1 go test -run 'KeepsItsRecord|KeepTheirRecord' ./internal/testing/compat ./internal/daemon/api ./internal/daemon/cli ./internal/daemon/service

dev-kafka: ## Serve the Kafka protocol on 127.0.0.1:9092, with sample orders
	go run ./internal/cmd/devkafka

clean: ## Remove what was built
	rm -rf bin dist

$(RUFF):
	python3 -m pip install --quiet --target bin/ruff-$(RUFF_VERSION) ruff==$(RUFF_VERSION)

$(GOLANGCI_LINT):
	GOBIN=$(CURDIR)/bin go install $(GOLANGCI_LINT_PACKAGE)
	mv bin/golangci-lint $@
