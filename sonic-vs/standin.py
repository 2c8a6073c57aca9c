"""Usage: standin.py REDIS_SOCKET CONFIG_DB_JSON

Does the little of SONiC that Prism can see, in the current network namespace: it loads the
configuration, brings up and publishes the ports and addresses, looks for the neighbours that it
is asked for, and publishes those that the kernel knows.
"""

import contextlib
import ipaddress
import json
import socket
import subprocess
import sys
import time

import redis

ROUTER_MAC = "02:00:00:00:00:01"
APPL_DB, CONFIG_DB = 0, 4
REQUESTS = "NEIGH_RESOLVE_TABLE"


def ip(*args: str) -> str:
    return subprocess.check_output(["ip", *args], text=True)


def load(config: dict, config_db: redis.Redis, appl_db: redis.Redis) -> None:
    config_db.hset("DEVICE_METADATA|localhost", mapping={"mac": ROUTER_MAC, "platform": "x86_64-kvm_x86_64-r0"})
    for table, rows in config.items():
        for key, row in rows.items():
            config_db.hset(f"{table}|{key}", mapping=row or {"NULL": "NULL"})
    for port, row in config["PORT"].items():
        status = row["admin_status"]
        ip("link", "set", port, "address", ROUTER_MAC, status)
        appl_db.hset(f"PORT_TABLE:{port}", mapping={"admin_status": status, "oper_status": status})
    for key in config["INTERFACE"]:
        port, _, address = key.partition("|")
        if not address:
            appl_db.hset(f"INTF_TABLE:{port}", "mac_addr", "00:00:00:00:00:00")
            continue
        ip("address", "add", address, "dev", port)
        subnet = ipaddress.ip_interface(address).network
        appl_db.hset(f"INTF_TABLE:{port}:{address}", mapping={"scope": "global", "family": "IPv4"})
        appl_db.hset(f"ROUTE_TABLE:{subnet}", mapping={"nexthop": "0.0.0.0", "ifname": port})
    config_db.set("CONFIG_DB_INITIALIZED", "1")


def look_for_neighbours(appl_db: redis.Redis) -> None:
    """As nbrmgrd. A datagram to the discard port makes the kernel send an ARP request."""
    for key in appl_db.spop(f"{REQUESTS}_KEY_SET", 128):
        appl_db.srem(f"{REQUESTS}_DEL_SET", key)
        if appl_db.delete(f"_{REQUESTS}:{key}"):
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as s, contextlib.suppress(OSError):
                s.sendto(b"", (key.partition(":")[2], 9))


def publish_neighbours(appl_db: redis.Redis, before: dict) -> dict:
    """As neighsyncd. Returns what is published now."""
    now = {
        f"NEIGH_TABLE:{n['dev']}:{n['dst']}": n["lladdr"]
        for n in json.loads(ip("-4", "-json", "neighbour"))
        if "lladdr" in n
    }
    for key in before.keys() - now.keys():
        appl_db.delete(key)
    for key, mac in now.items() - before.items():
        appl_db.hset(key, mapping={"neigh": mac, "family": "IPv4"})
    return now


def main(redis_socket: str, config_path: str) -> None:
    appl_db, config_db = (
        redis.Redis(unix_socket_path=redis_socket, db=db, decode_responses=True) for db in (APPL_DB, CONFIG_DB)
    )
    with open(config_path, encoding="utf-8") as file:
        load(json.load(file), config_db, appl_db)
    neighbours: dict = {}
    while True:
        look_for_neighbours(appl_db)
        neighbours = publish_neighbours(appl_db, neighbours)
        time.sleep(0.1)


if __name__ == "__main__":
    main(*sys.argv[1:])
