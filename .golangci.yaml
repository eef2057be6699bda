version: "2"

linters:
  default: none
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errcheck
    - errname
    - errorlint
    - exhaustive
    - gocognit
    - gocritic
    - govet
    - ineffassign
    - intrange
    - lll
    - modernize
    - nilerr
    - noctx
    - nolintlint
    - revive
    - rowserrcheck
    - sloglint
    - staticcheck
    - thelper
    - unconvert
    - unparam
    - unused
    - usetesting
  settings:
    depguard:
      rules:
        # The contracts and the core import the standard library and the layers below them, and nothing else.
        producer:
          list-mode: strict
          files: ["**/producer/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/triggerd/triggerd/internal/chans$
            - github.com/triggerd/triggerd/internal/contain$
            - github.com/triggerd/triggerd/internal/jsondoc$
        route-and-lanes:
          list-mode: strict
          files: ["**/route/*.go", "**/lanes/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/triggerd/triggerd/budget$
            - github.com/triggerd/triggerd/internal/chans$
            - github.com/triggerd/triggerd/internal/contain$
            - github.com/triggerd/triggerd/internal/fifo$
            - github.com/triggerd/triggerd/producer$
        subscriber:
          list-mode: strict
          files: ["**/subscriber/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/triggerd/triggerd/internal/chans$
            - github.com/triggerd/triggerd/internal/contain$
            - github.com/triggerd/triggerd/internal/fifo$
            - github.com/triggerd/triggerd/lanes$
            - github.com/triggerd/triggerd/producer$
            - github.com/triggerd/triggerd/route$
        broker:
          list-mode: strict
          files: ["**/broker/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/triggerd/triggerd/budget$
            - github.com/triggerd/triggerd/internal/chans$
            - github.com/triggerd/triggerd/internal/contain$
            - github.com/triggerd/triggerd/internal/retry$
            - github.com/triggerd/triggerd/lanes$
            - github.com/triggerd/triggerd/producer$
            - github.com/triggerd/triggerd/route$
            - github.com/triggerd/triggerd/subscriber$
        producers:
          list-mode: lax
          files: ["**/producer/**", "!$test"]
          deny:
            - {pkg: github.com/triggerd/triggerd/broker, desc: is a higher layer}
            - {pkg: github.com/triggerd/triggerd/persist, desc: is a higher layer}
            - {pkg: github.com/triggerd/triggerd/sink, desc: is a higher layer}
            - {pkg: github.com/triggerd/triggerd/triggers, desc: is a higher layer}
            - {pkg: github.com/triggerd/triggerd/internal/daemon/config, desc: is a higher layer}
        stores:
          list-mode: lax
          files: ["**/persist/**", "!$test"]
          deny:
            - {pkg: github.com/triggerd/triggerd/sink, desc: is a higher layer}
            - {pkg: github.com/triggerd/triggerd/triggers, desc: is a higher layer}
            - {pkg: github.com/triggerd/triggerd/internal/daemon/config, desc: is a higher layer}
        sinks:
          list-mode: lax
          files: ["**/sink/**", "!$test"]
          deny:
            - {pkg: github.com/triggerd/triggerd/internal/daemon/config, desc: is a higher layer}
        triggers:
          list-mode: lax
          files: ["**/triggers/**", "!$test"]
          deny:
            - {pkg: github.com/triggerd/triggerd/sink, desc: is a higher layer}
            - {pkg: github.com/triggerd/triggerd/internal/daemon/config, desc: is a higher layer}
        # Each SDK stays in its adapter, so that a program links only those that it uses.
        kafka-sdk:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!**/kafka/**"
            - "!**/internal/conn/kafkaconn/**"
            - "!**/auth/oauthbearer/**"
            - "!**/codec/schemaregistry/**"
            - "!**/auth/mskiam/**"
            - "!**/internal/testing/**"
            - "!**/internal/cmd/**"
          deny:
            - {pkg: github.com/twmb/franz-go, desc: belongs to its adapter}
        decoders:
          list-mode: lax
          files: [$all, "!$test", "!**/codec/*/**", "!**/internal/cmd/bench/**"]
          deny:
            - {pkg: github.com/twmb/avro, desc: belongs to its decoder}
            - {pkg: github.com/bufbuild/protocompile, desc: belongs to its decoder}
        pubsub-sdk:
          list-mode: lax
          files: [$all, "!$test", "!**/pubsub/**", "!**/auth/google/**", "!**/internal/testing/**"]
          deny:
            - {pkg: cloud.google.com, desc: belongs to its adapter}
            - {pkg: google.golang.org/api, desc: belongs to its adapter}
        servicebus-sdk:
          list-mode: lax
          files: [$all, "!$test", "!**/servicebus/**", "!**/auth/entra/**", "!**/internal/testing/**"]
          deny:
            - {pkg: github.com/Azure, desc: belongs to its adapter}
        aws-sdk:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!**/sqs/**"
            - "!**/auth/awsauth/**"
            - "!**/auth/mskiam/**"
            - "!**/awsconfig/**"
            - "!**/internal/testing/**"
            - "!**/internal/cmd/**"
          deny:
            - {pkg: github.com/aws, desc: belongs to its adapter}
        postgres-driver:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!**/postgres/**"
            - "!**/outbox/**"
            - "!**/examples/embed-in-river/**"
            - "!**/internal/conn/pgpool/**"
            - "!**/internal/conn/pgurl/**"
            - "!**/internal/testing/**"
            - "!**/internal/cmd/**"
          deny:
            - {pkg: github.com/jackc/pgx, desc: belongs to its adapter}
        redis-sdk:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!**/redisstream/**"
            - "!**/sink/redis/**"
            - "!**/internal/conn/redisconn/**"
            - "!**/internal/testing/**"
          deny:
            - {pkg: github.com/redis/go-redis, desc: belongs to its adapter}
        mongodb-driver:
          list-mode: lax
          files: [$all, "!$test", "!**/sink/mongodb/**", "!**/internal/testing/**"]
          deny:
            - {pkg: go.mongodb.org, desc: belongs to its adapter}
        sqlite-driver:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!**/sqlite/**"
            - "!**/internal/testing/**"
          deny:
            - {pkg: modernc.org/sqlite, desc: belongs to its adapter}
        cel:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!**/internal/expr/**"
            - "!**/internal/cmd/bench/**"
          deny:
            - {pkg: cel.dev, desc: belongs to its adapter}
        prometheus:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!**/metrics/**"
          deny:
            - {pkg: github.com/prometheus, desc: belongs to its adapter}
        # A program that imports only these links no SDK. The built-in kinds that have one are passed in.
        bare-daemon:
          list-mode: lax
          files:
            - "**/internal/daemon/**"
            - "**/daemon/bare/**"
            - "**/daemon/kind/**"
            - "**/daemon/builtin/*.go"
            - "!**/internal/daemon/kinds/all/**"
            - "!$test"
          deny:
            - {pkg: github.com/triggerd/triggerd/daemon$, desc: links an SDK}
            - {pkg: github.com/triggerd/triggerd/daemon/builtin/, desc: links an SDK}
            - {pkg: github.com/triggerd/triggerd/internal/conn, desc: links an SDK}
            - {pkg: github.com/triggerd/triggerd/internal/daemon/kinds/all, desc: links an SDK}
            - {pkg: github.com/triggerd/triggerd/persist/postgres, desc: links an SDK}
            - {pkg: github.com/triggerd/triggerd/persist/sqlite, desc: links an SDK}
        test-support:
          list-mode: lax
          files: [$all, "!$test", "!**/internal/testing/**", "!**/internal/cmd/**"]
          deny:
            - {pkg: github.com/triggerd/triggerd/internal/testing, desc: is for tests}
            - {pkg: github.com/twmb/franz-go/pkg/kfake, desc: is for tests}
    exhaustive:
      default-signifies-exhaustive: true
    gocritic:
      enabled-checks: [initClause] # no statement hides in the header of an if or a switch
    gocognit:
      min-complexity: 30
    lll:
      line-length: 120
    nolintlint:
      require-explanation: true
      require-specific: true
    sloglint:
      no-mixed-args: false
    thelper:
      tb: {name: false}

formatters:
  enable:
    - gofmt
    - goimports

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

run:
  allow-parallel-runners: true
