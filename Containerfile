# An image with only the server and the libraries that it links. See docs/deployment.md.

ARG BUILDER=docker.io/library/rust:1.95-bookworm

FROM ${BUILDER} AS build
ARG PROFILE=release
WORKDIR /source
COPY . .
RUN cargo install --locked --profile "$PROFILE" --path . --root /image/usr --no-track \
 && strip /image/usr/bin/ringkeep \
 && ldd /image/usr/bin/ringkeep | grep -o '/[^ ]*' | xargs cp --dereference --parents -t /image \
 && install -d /image/etc \
 && install -d -m 1777 /image/tmp \
 && install -D -m 644 LICENSE /image/usr/share/doc/ringkeep/LICENSE \
 && echo 'ringkeep:x:65532:65532::/data:/nonexistent' >/image/etc/passwd \
 && echo 'ringkeep:x:65532:' >/image/etc/group \
 && install -d -o 65532 -g 65532 -m 750 /image/data

FROM scratch
COPY --from=build /image /
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
WORKDIR /data
VOLUME /data
EXPOSE 6379
ENTRYPOINT ["/usr/bin/ringkeep"]
