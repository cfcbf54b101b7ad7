# Build from the top of the repository: docker build -f deploy/Dockerfile .
FROM python:3.12-slim AS build
COPY pyproject.toml README.md LICENSE /source/
COPY connectors /source/connectors
COPY tariffs /source/tariffs
COPY scheduler_service /source/scheduler_service
RUN python -m venv /opt/pump-scheduler && /opt/pump-scheduler/bin/pip install --no-cache-dir /source

FROM python:3.12-slim
COPY --from=build /opt/pump-scheduler /opt/pump-scheduler
RUN useradd --system --uid 10001 pump-scheduler && install -d -o pump-scheduler /state
ENV PATH=/opt/pump-scheduler/bin:$PATH XDG_CACHE_HOME=/state/cache
USER 10001
WORKDIR /state
VOLUME /state
HEALTHCHECK --start-period=5m CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/healthz')"]
ENTRYPOINT ["pump-scheduler"]
CMD ["run", "/site/site.toml"]
