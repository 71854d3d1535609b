# One image for every node. From the checkout's root: docker build -f deploy/Dockerfile -t IMAGE .
# The wheels of torch and vLLM bring CUDA's libraries, so a GPU node needs only NVIDIA's driver,
# version 580 or newer.
FROM python:3.11-slim-bookworm

# Triton compiles with gcc, libc6-dev and the Python headers that this base image has.
# KubeRay's probes use wget, and Ray's launcher rsync and ssh.
# Local sandboxes run this image's programs, so add here what your tasks need.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        bubblewrap gcc git libc6-dev libnuma1 openssh-client procps rsync wget \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/rollout-cluster
COPY . .
ARG DEVICE=gpu
ARG EXTRAS=aws
RUN UV_NO_CACHE=1 PIP_NO_CACHE_DIR=1 scripts/install

ENV PATH=/opt/rollout-cluster/.venv/bin:$PATH \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    RAY_USAGE_STATS_ENABLED=0
# Ray's launcher runs its commands in a login shell, which would reset PATH.
RUN echo "export PATH=$PATH" >/etc/profile.d/rollout-cluster.sh

# Ray stays root, so that sandboxes can run as nobody, apart from it.
CMD ["rollout", "--help"]
