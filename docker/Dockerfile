# build.sh stages this file with the binary and the plugins, and adds SONiC's labels.
FROM scratch
COPY prism /usr/bin/prism
COPY cli/ /cli/
ENV PATH=/usr/bin

# The connection table and the sockets, which must outlast the container for an
# upgrade to miss nothing.
VOLUME /run/prism

HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["prism", "show", "status", "--check"]
ENTRYPOINT ["prism"]
CMD ["agent"]
