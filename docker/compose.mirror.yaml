# STAR_LITE_RELAY_URL=https://relay.example.com docker compose -f docker/compose.mirror.yaml up --build
name: star-lite-mirror

services:
  mirror:
    build: ..
    restart: unless-stopped
    # Longer than --shutdown-timeout, so that running transfers finish.
    stop_grace_period: 30s
    ports: ['8080:3000']
    # The store is SQLite, so this has to be on a local disk.
    volumes: ['store:/app/cache']
    environment:
      STAR_LITE_ALL: 'true'
      STAR_LITE_RELAY_URL: ${STAR_LITE_RELAY_URL:?name the relay to follow}
      STAR_LITE_CACHE_SIZE: ${STAR_LITE_CACHE_SIZE:-2TiB}
      # Passed on from the shell, if they are set there.
      STAR_LITE_BLOCK:
      STAR_LITE_CONTACT:
      STAR_LITE_DEFAULT_FORMAT:
      STAR_LITE_MAX_MEMORY:
      STAR_LITE_MIRROR_URL:
      STAR_LITE_PUBLIC_URL:
      STAR_LITE_SWEEP:

volumes:
  store:
