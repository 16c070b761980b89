# Any x86-64 image of Debian or Ubuntu with Python 3.11 or later and its venv module will do.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS environment
ARG MODEL=compact
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src
COPY requirements requirements
RUN python3 -m venv /opt/sccm \
    && /opt/sccm/bin/pip install -r requirements/serve.txt -r requirements/cpu.txt "openvino>=2026"
COPY . .
RUN /opt/sccm/bin/pip install "./lite[medium]" && /opt/sccm/bin/sccm export onnx --model ${MODEL} -o /models/sccm.onnx

FROM ${BASE}
# For plan.png, since Pillow's own font has only ASCII.
RUN apt-get update && apt-get install -y --no-install-recommends fonts-dejavu-core \
    && rm -rf /var/lib/apt/lists/*
COPY --from=environment /opt/sccm /opt/sccm
COPY --from=environment /models /models
COPY docker/healthcheck.py /opt/healthcheck.py
ENV PATH=/opt/sccm/bin:$PATH SCCM_HOST=0.0.0.0 SCCM_MODEL=/models/sccm.onnx ORT_DISABLE_TELEMETRY=1
RUN install -d -o 10001 -g 10001 /cache /data
# `docker stop` waits for 10 seconds.
ENV SCCM_CACHE=/cache SCCM_DATA=/data SCCM_DRAIN_SECONDS=7
USER 10001:10001
VOLUME /cache /data
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=5s --start-period=5m CMD ["python", "/opt/healthcheck.py"]
ENTRYPOINT ["sccm"]
CMD ["serve"]
