# From the top of the repository: docker build -f deploy/Dockerfile -t triggerd .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -ldflags=-s -o /out/triggerd ./cmd/triggerd && mkdir /out/state

# The image has no shell. For task sinks, copy the binary into an image that has their programs.
FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/triggerd /usr/local/bin/
COPY --from=build --chown=65532:65532 /out/state /var/lib/triggerd
USER 65532:65532
VOLUME /var/lib/triggerd
WORKDIR /etc/triggerd
EXPOSE 7450
ENTRYPOINT ["/usr/local/bin/triggerd"]
CMD ["run"]
