# Three images, from the project's root:
#   docker build -f docker/Dockerfile --target cpu -t hsi-streamer:cpu .
#   docker build -f docker/Dockerfile --target cuda -t hsi-streamer:cuda .
#   docker build -f docker/Dockerfile --target camera -t hsi-streamer:camera .
FROM python:3.11.13-slim-bookworm@sha256:86adf8dbadc3d6e82ee5dd2c74bec2e1c2467cdad47886280501df722372d2e1 AS base
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 1000 --create-home hsi \
    && install -d -o hsi -g hsi /data /run/hsi /home/hsi/.cache
# rasterio's wheels need libexpat, which slim images lack.
# Debian's mirrors keep only the latest version of a package, so a pin would soon fail.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*
ENV PYTHONUNBUFFERED=1 \
    CUPY_CACHE_DIR=/home/hsi/.cache/cupy
COPY . /src
WORKDIR /data
# The first start compiles the kernels.
HEALTHCHECK --interval=15s --timeout=10s --start-period=300s \
    CMD ["python", "/src/docker/health.py", "9577"]
ENTRYPOINT ["streamer"]
CMD ["process", "--connect", "ipc:///run/hsi/lines", "--metrics", "127.0.0.1:9577"]

# The CUDA libraries come as wheels, and the driver from the NVIDIA Container Toolkit.
FROM base AS cuda
ARG CUDA=12
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[cuda${CUDA},geotiff,hdf5,mqtt]"
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000:1000

FROM base AS camera
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libaravis-0.8-0 \
    && rm -rf /var/lib/apt/lists/* \
    && pip install --no-cache-dir --constraint /src/constraints.txt "/src[camera,mavlink]"
USER 1000:1000

FROM base AS cpu
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[geotiff,hdf5,mqtt]"
USER 1000:1000
