FROM python:3.11-slim

COPY . /src
RUN pip install --no-cache-dir --constraint /src/constraints.txt /src && rm -r /src

# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --create-home flowjump \
    && mkdir -p /data/state /data/keys/public /data/keys/node /data/keys/tank /data/keys/reactor \
        /data/state-1 /data/state-2 /data/keys/pump-1 /data/keys/pump-2 /data/keys/levels \
    && chown -R flowjump /data
USER flowjump
WORKDIR /data

ENTRYPOINT ["flowjump"]
CMD ["--help"]
