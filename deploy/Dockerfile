# Untested: no container engine has built this file. Build it from the repository's root.
FROM python:3.11-slim-bookworm

RUN apt-get update \
    && apt-get install --yes --no-install-recommends cabextract innoextract msitools unshield \
        bubblewrap fontconfig fonts-droid-fallback ghostscript poppler-utils \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system wprn \
    && install --directory --owner wprn --mode 700 /data

COPY . /source
RUN pip install --no-cache-dir /source

USER wprn
ENV WPRN_DATA_DIR=/data
VOLUME /data
EXPOSE 8631
HEALTHCHECK CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8631/healthz')"]
ENTRYPOINT ["wprn"]
CMD ["serve", "--host", "0.0.0.0"]
