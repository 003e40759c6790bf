# From the top of the checkout:
#   docker build -f docker/Dockerfile -t lod-fenicsx .
#   docker run --rm --shm-size=1g lod-fenicsx demo     (or: test)
FROM dolfinx/dolfinx:v0.11.0

RUN useradd --create-home lod
COPY --chown=lod . /home/lod/project
USER lod
ENV HOME=/home/lod
WORKDIR /home/lod/project
RUN docker/steps install

ENTRYPOINT ["docker/steps"]
CMD ["demo"]
