# Build it from the repository's root: docker build --file broker/deploy/Dockerfile --tag tillwire .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release --package tillwire-broker --package tillwire-loadgen

FROM debian:bookworm-slim
COPY --from=build /source/target/release/broker /source/target/release/loadgen /usr/local/bin/
RUN useradd --system --uid 9880 tillwire && install --directory --owner tillwire --mode 0700 /data
USER 9880
ENV TILLWIRE_DATA=/data TILLWIRE_LISTEN=0.0.0.0:9880
VOLUME /data
EXPOSE 9880
ENTRYPOINT ["broker"]
CMD ["serve"]
