# Build from the top of the repository: docker build -f deploy/Dockerfile -t mupir .
ARG RUST_IMAGE=rust:1-bookworm

FROM ${RUST_IMAGE} AS build
WORKDIR /src
COPY . .
# Naming the target keeps static linking off the build scripts and macros, which cannot have it.
# A static binary resolves host names on its own with glibc 2.34 or later.
RUN target="$(rustc -vV | sed -n 's/^host: //p')" \
    && RUSTFLAGS="-C target-feature=+crt-static -C strip=symbols" \
       cargo build --release --locked --package mupir --target "$target" \
    && mkdir -p /image/etc/ssl/certs /writable/data /writable/tmp \
    && cp "target/$target/release/mupir" /image/ \
    && cp /etc/ssl/certs/ca-certificates.crt /image/etc/ssl/certs/ \
    && rm -r target

FROM scratch
COPY --from=build /image /
COPY --from=build --chown=65532:65532 /writable /
USER 65532:65532
WORKDIR /data
ENTRYPOINT ["/mupir"]
