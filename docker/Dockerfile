# From the top of the checkout:
#   docker build -f docker/Dockerfile -t lod-fenicsx .
#   docker run --rm --shm-size=1g --user "$(id -u):$(id -g)" -v "$PWD:/data" lod-fenicsx demo
FROM dolfinx/dolfinx:v0.11.0

# Nothing lives in a home folder: the user, HOME and the working folder may all be replaced.
COPY . /opt/lod/project
RUN /opt/lod/project/docker/steps install && chmod -R a+rX /opt/lod \
    && useradd --create-home lod && install -d -m 1777 /data
ENV PATH=/opt/lod/venv/bin:$PATH
USER lod
WORKDIR /data

ENTRYPOINT ["/opt/lod/project/docker/steps"]
CMD ["demo"]
