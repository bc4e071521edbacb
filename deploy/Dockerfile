FROM node:24-bookworm-slim AS build
WORKDIR /source
COPY . .
RUN npm ci && npm pack --pack-destination /tmp

FROM node:24-bookworm-slim
COPY --from=build /tmp/slphost-*.tgz /tmp/
RUN npm install --global /tmp/slphost-*.tgz && npm cache clean --force && rm /tmp/slphost-*.tgz \
  && install -d -o node -g node /srv/slphost
USER node
WORKDIR /srv/slphost
VOLUME /srv/slphost
EXPOSE 8080 2539
ENTRYPOINT ["slphost"]
CMD ["serve"]
