"""Usage: smoke.py PRISM

Runs on the testbed's client. It changes the sample pool under open connections, and fails if one
of them breaks or a new one goes to the wrong server.
"""

import http.client
import json
import subprocess
import sys
import time
from collections import Counter

VIP = "10.200.0.1"
BATCH = 60  # enough that a server with a third of the bins is sure to get some

# Each change, and the servers that then take new connections.
STEPS = [
    ("", {"s1", "s2"}),
    ("dip add web 10.0.3.2 --name s3", {"s1", "s2", "s3"}),
    ("dip drain web s1", {"s2", "s3"}),
    ("dip enable web s1", {"s1", "s2", "s3"}),
]


def ask(connection: http.client.HTTPConnection) -> str:
    connection.request("GET", "/")
    return connection.getresponse().read().decode().strip()


def await_bins(prism: str, servers: set) -> None:
    """Waits until exactly these servers have bins, in equal shares, and pass their probes."""
    deadline = time.monotonic() + 60
    while True:
        dips = json.loads(subprocess.check_output([prism, "show", "dips", "--json"]))["dips"]
        bins = {dip["name"]: dip["bins"] for dip in dips if dip["bins"] and not dip["reason"]}
        if bins.keys() == servers and max(bins.values()) - min(bins.values()) <= 1:
            return
        if time.monotonic() > deadline:
            sys.exit(f"FAIL: the bins should be shared by {sorted(servers)}, but the servers are {dips}")
        time.sleep(0.1)


def main(prism: str) -> None:
    held: dict = {}
    for change, servers in STEPS:
        if change:
            subprocess.run([prism, "config", *change.split()], check=True, stdout=subprocess.DEVNULL)
        await_bins(prism, servers)
        for connection, server in held.items():
            if ask(connection) != server:
                sys.exit(f"FAIL: a connection left {server}")
        new = [http.client.HTTPConnection(VIP, timeout=20) for _ in range(BATCH)]
        answers = [ask(connection) for connection in new]
        print(f"{change or 'at the start'}: {len(held)} kept, new ones to {dict(sorted(Counter(answers).items()))}")
        if set(answers) != servers:
            sys.exit(f"FAIL: they should have gone to {sorted(servers)}")
        held.update(zip(new, answers))


if __name__ == "__main__":
    try:
        main(sys.argv[1])
    except (OSError, http.client.HTTPException, subprocess.CalledProcessError) as error:
        sys.exit(f"FAIL: {error}")
