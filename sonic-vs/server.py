"""Usage: server.py NAME

A web server that answers every request with its name, and keeps connections open.
"""

import contextlib
import socketserver
import sys


class Handler(socketserver.StreamRequestHandler):
    def handle(self) -> None:
        body = sys.argv[1].encode() + b"\n"
        with contextlib.suppress(ConnectionError):  # health probes end with a reset
            for line in self.rfile:
                if line == b"\r\n":
                    self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))


if __name__ == "__main__":
    socketserver.ThreadingTCPServer(("", 80), Handler).serve_forever()
