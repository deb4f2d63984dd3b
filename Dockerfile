FROM node:24-slim AS build
WORKDIR /app
COPY package.json package-lock.json ./
# Of the development packages, the build needs only its tools. The lock file still gives their versions.
RUN node -e "const json = require('./package.json'); \
  json.devDependencies = Object.fromEntries(Object.entries(json.devDependencies) \
    .filter(([name]) => /^(@types[/].*|esbuild|typescript)$/.test(name))); \
  fs.writeFileSync('package.json', JSON.stringify(json))" \
  && npm install --ignore-scripts --no-audit --no-fund
COPY tsconfig.json tsconfig.build.json ./
COPY scripts/build.js scripts/
COPY routes routes
COPY src src
RUN node scripts/build.js

FROM node:24-slim AS dependencies
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --omit=dev --ignore-scripts

FROM node:24-slim
WORKDIR /app
COPY --from=dependencies /app/node_modules node_modules
COPY --from=build /app/dist dist
COPY package.json LICENSE ./
COPY bin bin
RUN mkdir cache
RUN chown 1000:1000 cache
ENV NODE_ENV=production STAR_LITE_HOST=0.0.0.0 STAR_LITE_PORT=3000 STAR_LITE_CACHE_DIR=/app/cache
# The base image's "node" user. Kubernetes can tell that it is not root only from a number.
USER 1000:1000
VOLUME /app/cache
EXPOSE 3000
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s \
  CMD ["node", "-e", "fetch(`http://127.0.0.1:${/^\\W*(\\d+)/.exec(process.env.STAR_LITE_PORT)?.[1] ?? 3000}/xrpc/_health`).then(({ ok }) => process.exit(ok ? 0 : 1))"]
ENTRYPOINT ["node", "bin/star-lite.js"]
CMD ["serve"]
