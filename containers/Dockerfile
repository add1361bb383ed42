# From the root of the checkout:  docker build -f containers/Dockerfile -t darcyx .
ARG BASE=docker.io/library/debian:13-slim
FROM ${BASE}

# gcc compiles each new kind of case; Python's headers serve users' own DOLFINx forms. The X libraries are Gmsh's.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates gcc libc6-dev python3 python3-dev python3-venv \
        libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1 \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/darcyx \
    && useradd --create-home --uid 1000 darcyx \
    && install -d -o darcyx /data

ENV PATH=/opt/darcyx/bin:$PATH DARCYX_CACHE=/opt/cache/forms MPLCONFIGDIR=/opt/cache/matplotlib OMP_NUM_THREADS=1

# Behind a proxy with its own certificate authority: the path of its certificate, as mounted for the build.
ARG PIP_CERT=/etc/ssl/certs/ca-certificates.crt
COPY requirements.lock /src/
RUN pip install --no-cache-dir --no-deps --require-hashes --only-binary :all: -r /src/requirements.lock

COPY pyproject.toml README.md LICENSE containers/warm-cache /src/
COPY solvers /src/solvers
COPY problems /src/problems
RUN pip install --no-cache-dir --no-deps --no-build-isolation /src && sh /src/warm-cache && rm -rf /src

USER 1000
WORKDIR /data
ENTRYPOINT ["darcyx"]
CMD ["--help"]
