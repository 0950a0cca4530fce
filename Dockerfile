# The Home Assistant app, as its Supervisor builds it. For the ordinary container, see docs/containers.md.
FROM debian:12-slim AS build
COPY . /source
RUN /source/packaging/app/make-root /app && rm -rf /source/target /root/.cargo /root/.cache

FROM scratch
COPY --from=build /app /
# It runs as root, who alone may read the options and write to /data. It has no health check: for an adapter that is
# unplugged the Supervisor's watchdog would restart the app, and then refuse to start it without its device.
ENV PATH=/usr/bin container=oci STATE_DIRECTORY=/data RTUD_FOLDER=/config
CMD ["rtud-run", "--app-options", "/data/options.json"]
