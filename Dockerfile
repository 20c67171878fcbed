# Any Debian-like base with Python 3.11 and venv will do.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src
COPY requirements-image.txt ./
RUN python3 -m venv /opt/psfprep && /opt/psfprep/bin/pip install --no-compile --only-binary :all: --no-binary docopt -r requirements-image.txt
COPY setup.cfg pyproject.toml README.md LICENSE ./
COPY psfprep psfprep
# Bytecode that goes by files' times would turn stale when they are copied, and be made again at every start.
RUN /opt/psfprep/bin/pip install --no-deps . && /opt/psfprep/bin/pip check \
    && python3 -m compileall -q -f -j 0 --invalidation-mode unchecked-hash /opt/psfprep/lib \
    && /opt/psfprep/bin/python -P -m psfprep.runtime.precompile --ship

FROM ${BASE_IMAGE}
LABEL org.opencontainers.image.title="psfprep" \
      org.opencontainers.image.description="Distortion correction for echo-planar MRI" \
      org.opencontainers.image.version="0.3.0" \
      org.opencontainers.image.licenses="MIT"
# Python's own images come without the standard library's bytecode.
RUN python3 -m compileall -q -f -j 0 --invalidation-mode unchecked-hash -x '/(tests?|site-packages)/' \
    "$(python3 -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')"
COPY --from=build /opt/psfprep /opt/psfprep
# Apptainer mounts the user's home, whose Python packages must not shadow these.
ENV PATH=/opt/psfprep/bin:/usr/local/bin:/usr/bin:/bin PYTHONNOUSERSITE=1 LANG=C.UTF-8 NO_ET=1 NIPYPE_NO_ET=1
WORKDIR /tmp
ENTRYPOINT ["psfprep"]
