# Any x86-64 image with Python 3.11 or later, its venv module and glibc will do.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS environment
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src
COPY requirements requirements
RUN python3 -m venv /opt/sccm \
    && /opt/sccm/bin/pip install -r requirements/serve.txt -r requirements/cpu.txt "openvino>=2026"
COPY . .
RUN /opt/sccm/bin/pip install ./lite && /opt/sccm/bin/sccm export onnx -o /models/sccm.onnx

FROM ${BASE}
COPY --from=environment /opt/sccm /opt/sccm
COPY --from=environment /models /models
COPY docker/healthcheck.py /opt/healthcheck.py
ENV PATH=/opt/sccm/bin:$PATH SCCM_HOST=0.0.0.0 SCCM_MODEL=/models/sccm.onnx ORT_DISABLE_TELEMETRY=1
RUN install -d -o 10001 -g 10001 /data
ENV SCCM_DATA=/data
USER 10001:10001
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=5s --start-period=60s CMD ["python", "/opt/healthcheck.py"]
ENTRYPOINT ["sccm"]
CMD ["serve"]
