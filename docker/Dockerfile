# Build from the project's root: docker compose -f docker/compose.yaml build
FROM python:3.11.9-slim-bookworm

# Debian keeps one version of each package, so only the major version can be pinned.
RUN apt-get update \
    && apt-get install -y --no-install-recommends 'openjdk-17-jre-headless=17.*' 'procps=2:4.*' \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/qrsub
COPY requirements/newest.txt requirements/image.txt ./
RUN pip install --no-cache-dir --constraint newest.txt --requirement image.txt

# The package is not installed: it reaches the executors through --py-files, as on any cluster.
COPY spark_qrsub spark_qrsub
COPY scripts/make_zip.py scripts/
COPY jobs jobs
COPY docker/start ./
RUN python scripts/make_zip.py spark_qrsub.zip \
    && rm -r spark_qrsub \
    && useradd --create-home --uid 1000 spark

USER 1000
WORKDIR /home/spark
ENV SPARK_HOME=/usr/local/lib/python3.11/site-packages/pyspark \
    PYSPARK_PYTHON=python3 \
    QRSUB_JOBS=/opt/qrsub/jobs \
    QRSUB_ZIP=/opt/qrsub/spark_qrsub.zip
ENTRYPOINT ["/opt/qrsub/start"]
