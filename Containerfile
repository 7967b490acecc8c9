FROM rust:1-trixie AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release --bin trove-ledger

FROM debian:trixie-slim
COPY --from=build /source/target/release/trove-ledger /usr/local/bin/trove-ledger
RUN install -d -m 700 -o 65532 -g 65532 /var/lib/trove-ledger
USER 65532:65532
VOLUME /var/lib/trove-ledger
ENV TROVE_LEDGER_DATA_DIR=/var/lib/trove-ledger/store
ENV TROVE_LEDGER_LISTEN=0.0.0.0:7734
ENV TROVE_LEDGER_HTTP_LISTEN=0.0.0.0:7735
EXPOSE 7734 7735
ENTRYPOINT ["/usr/local/bin/trove-ledger"]
CMD ["serve"]
