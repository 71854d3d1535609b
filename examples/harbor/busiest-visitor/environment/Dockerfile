FROM debian:bookworm-slim
WORKDIR /srv
RUN for n in $(seq 200); do echo "192.0.2.$((n * n % 28 + n % 3)) GET /page/$n"; done >access.log
