# One image for the dispatcher, the test worker and locust.
FROM python:3.11-slim AS base
# numba files machine code under the CPU's name. "generic" makes it valid away from the build machine.
ENV PATH=/opt/cardlb/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/cardlb \
    NUMBA_CPU_NAME=generic

FROM base AS build
WORKDIR /src
ARG INSTALL="/usr/local/bin/python -m pip --python /opt/cardlb install --no-cache-dir --no-compile -c constraints.txt"

# Dependencies come first, so that a change to the source does not fetch them again.
COPY pyproject.toml constraints.txt ./
RUN python -c 'import tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
print(*project["dependencies"], *project["optional-dependencies"]["loadtest"], sep="\n")' >requirements.txt \
    && python -m venv --without-pip /opt/cardlb \
    && $INSTALL -r requirements.txt \
    && find /opt/cardlb -type d -name tests -prune -exec rm -r {} +

# The imports leave bytecode for just the modules that the containers load.
COPY . .
RUN $INSTALL --no-deps . \
    && install deploy/image/healthcheck /opt/cardlb/bin/ \
    && python -c 'import cardlb_cli.main, cardlb_loadtest.worker, cardlb_service.server' \
    && python -c 'import locust.main, cardlb_loadtest.locustfile' \
    && python deploy/image/warm_cache.py

FROM base
RUN useradd --uid 10001 --user-group --create-home cardlb \
    && install -d -o cardlb -g cardlb /var/spool/cardlb
COPY --from=build /opt/cardlb /opt/cardlb
# numba ignores a cache that it cannot write to.
COPY --from=build --chown=10001:10001 /var/cache/cardlb /var/cache/cardlb
USER 10001:10001
WORKDIR /home/cardlb
# TMPDIR takes the bodies that wait on disk. Should it be read-only, Python goes on to /tmp.
ENV CARDLB_HOST=0.0.0.0 \
    TMPDIR=/var/spool/cardlb
EXPOSE 8080 8081
HEALTHCHECK --interval=5s --timeout=3s --start-period=60s CMD healthcheck "${CARDLB_ADMIN_PORT:-8081}" /readyz
ENTRYPOINT ["cardlb"]
CMD ["serve"]
