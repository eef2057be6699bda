GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT := bin/golangci-lint-$(GOLANGCI_LINT_VERSION)

# The race detector needs a C compiler. Without one the tests still run, except in CI.
RACE := $(if $(or $(CI),$(filter 1,$(shell go env CGO_ENABLED))),-race)
# Linting and testing compile with the same flags, to share the work. Pointer checks would slow SQLite's engine, which is
# machine-translated C, several times over.
CHECKING := GOFLAGS='$(shell go env GOFLAGS) $(RACE) -gcflags=all=-dwarf=false -gcflags=modernc.org/...=-d=checkptr=0'
# The compiler and the linters spend much of their time collecting garbage, unless they may use more memory.
ROOMY := GOGC=400 GOMEMLIMIT=6GiB

.DEFAULT_GOAL := help
.PHONY: help build test test-servers ferretdb lint bench dev-kafka clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-13s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

build: ## Build bin/triggerd
	CGO_ENABLED=0 go build -trimpath -o bin/triggerd ./cmd/triggerd

test: ## Run every test, with the race detector; those whose server is not installed skip
	$(CHECKING) go test -vet=off -p 4 -timeout 12m ./...

test-servers: ## Install the npm package that the Service Bus stand-in runs on; needs Node.js
	cd internal/testserver/servicebustest/peer && npm ci --ignore-scripts --no-audit --no-fund

ferretdb: ## Build bin/ferretdb, the MongoDB stand-in; unoptimised, which builds sooner
	$(ROOMY) CGO_ENABLED=0 go build -C tools/ferretdb -tags ferretdb_no_postgresql -gcflags='all=-N -l -dwarf=false' \
	  -ldflags='-s -w' -o $(CURDIR)/bin/ferretdb .

lint: $(GOLANGCI_LINT) ## Run golangci-lint, which includes go vet and the import rules
	go mod tidy -diff
	$(ROOMY) $(CHECKING) $(GOLANGCI_LINT) run ./...

bench: build ## Measure the daemon against its baselines; pass flags in BENCH, such as BENCH=-h
	go run ./internal/cmd/bench -triggerd bin/triggerd $(BENCH)

dev-kafka: ## Serve the Kafka protocol on 127.0.0.1:9092, with sample orders
	go run ./internal/cmd/devkafka

clean: ## Remove what was built
	rm -rf bin

$(GOLANGCI_LINT):
	$(ROOMY) GOBIN=$(CURDIR)/bin go install -gcflags=all=-dwarf=false -ldflags=-w \
	  github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)
	mv bin/golangci-lint $@
