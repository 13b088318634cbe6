# Untested: no container engine has run this file.
#   export WPRN_BASE_URLS=http://print.example.org:8631 POSTGRES_PASSWORD=$(openssl rand -hex 16)
#   docker compose -f deploy/compose.yaml up --detach
#   docker compose -f deploy/compose.yaml exec wprn wprn createsuperuser
# Keep the password, such as in deploy/.env: PostgreSQL takes it only on its first start.

services:
  wprn:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      WPRN_BASE_URLS: ${WPRN_BASE_URLS:?the address by which PCs reach this server}
      WPRN_DATABASE_URL: postgres://wprn:${POSTGRES_PASSWORD:?}@127.0.0.1:54631/wprn
    # With a published port, Docker's proxy can hide clients' addresses. Allowed networks, assignments
    # by network and "My jobs" all need them. This needs a Linux host, and Docker that runs as root.
    network_mode: host
    # To convert documents, WPRN makes a sandbox of its own, which Docker's default rules forbid.
    # Without the next line, printers offer only the formats that their devices print themselves.
    # security_opt: ["seccomp=unconfined", "apparmor=unconfined"]
    volumes: ["files:/data"]
    depends_on:
      database:
        condition: service_healthy
    restart: unless-stopped
    stop_grace_period: 310s

  database:
    image: postgres:15
    environment:
      POSTGRES_USER: wprn
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    ports: ["127.0.0.1:54631:5432"]
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "wprn"]
      interval: 5s
    restart: unless-stopped

volumes:
  files:
  database:
