# docker compose -f docker/compose.yaml up --build
name: star-lite

x-gateway: &gateway
  build: ..
  restart: unless-stopped
  # Longer than --shutdown-timeout, so that running transfers finish.
  stop_grace_period: 30s
  depends_on: [redis]
  environment:
    STAR_LITE_REDIS_URL: redis://redis:6379
    STAR_LITE_TRUST_PROXY: '1'
    # Passed on from the shell, if they are set there.
    STAR_LITE_CACHE_SIZE:
    STAR_LITE_CONTACT:
    STAR_LITE_DEFAULT_FORMAT:
    STAR_LITE_FOLLOW:
    STAR_LITE_MIRROR_URL:
    STAR_LITE_PUBLIC_URL:
    STAR_LITE_RELAY_URL:

services:
  nginx:
    image: nginx:stable-alpine
    restart: unless-stopped
    ports: ['8080:8080']
    volumes: ['./nginx.conf:/etc/nginx/nginx.conf:ro']
    depends_on:
      gateway1: { condition: service_healthy }
      gateway2: { condition: service_healthy }
      gateway3: { condition: service_healthy }

  # Named one by one, as each has a cache of its own and a fixed place on nginx's hash ring.
  gateway1:
    <<: *gateway
    volumes: ['cache1:/app/cache']
  gateway2:
    <<: *gateway
    volumes: ['cache2:/app/cache']
  gateway3:
    <<: *gateway
    volumes: ['cache3:/app/cache']

  redis:
    image: redis:7-alpine
    restart: unless-stopped
    # Every key can be learnt again, so none is worth saving.
    command: ['redis-server', '--save', '', '--maxmemory', '512mb', '--maxmemory-policy', 'allkeys-lru']

volumes:
  cache1:
  cache2:
  cache3:
