# One image for every service; the command chooses which.
FROM python:3.13.9-slim-trixie

ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/home/heartward/kernels OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# A new volume takes the owner of the folder that it is first mounted on, so nothing ever has to run as root.
RUN useradd --uid 10001 --create-home heartward \
    && for name in admin alerting console demo grafana ingest mosquitto timescaledb writer; do \
        install -d -o heartward "/secrets/$name"; done

# The dependencies come first, around an empty package, so that a change of code does not fetch them again.
WORKDIR /source
COPY pyproject.toml constraints.txt ./
RUN mkdir -p dashboards/json services/heartward && touch README.md services/heartward/__init__.py \
    && pip install --quiet --constraint constraints.txt '.[cluster]'
COPY README.md ./
COPY dashboards/json dashboards/json
COPY services services
RUN pip install --quiet --no-deps --force-reinstall .

USER 10001
WORKDIR /home/heartward
# Compiled now, so that a worker that restarts is watching again in seconds.
RUN python -c "from heartward.analysis.monitor import warm_up; warm_up()" \
    && python -c "import numpy; from heartward.store.packing import *; unpack(pack(numpy.zeros((8, 1), 'i2')), 8, 1)"

ENTRYPOINT ["heartward"]
