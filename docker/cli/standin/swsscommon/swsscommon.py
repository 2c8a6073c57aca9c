import functools
import json
import os
from typing import Any

import redis

FieldValuePairs = list


@functools.cache
def connect(name: str) -> Any:
    with open(os.environ.get('PRISM_DB_CONFIG', '/var/run/redis/sonic-db/database_config.json')) as file:
        layout = json.load(file)
    database = layout['DATABASES'][name]
    socket = layout['INSTANCES'][database['instance']]['unix_socket_path']
    return redis.Redis(unix_socket_path=socket, db=database['id'], decode_responses=True,
                       encoding_errors='surrogateescape')


class SonicV2Connector:
    def get_redis_client(self, name: str) -> Any:
        return connect(name)

    def keys(self, name: str, pattern: str = '*') -> list[str]:
        return connect(name).keys(pattern)

    def get_all(self, name: str, key: str) -> dict[str, str]:
        try:
            return connect(name).hgetall(key)
        except redis.ResponseError as error:
            raise RuntimeError(str(error)) from None  # as SWIG reports it

    def delete(self, name: str, key: str) -> int:
        return connect(name).delete(key)


class RedisCommand:
    def format(self, words: list[str]) -> None:
        self.words = words


class RedisTransactioner:
    """Checks each reply against the type that was promised for it, as SONiC's does."""

    def __init__(self, client: Any) -> None:
        self.pipeline = client.pipeline()
        self.types: list[type] = []

    def multi(self) -> None:
        self.pipeline.multi()

    def enqueue(self, command: RedisCommand, reply_type: int) -> None:
        self.pipeline.execute_command(*command.words)
        self.types.append({3: int}[reply_type])

    def _exec(self) -> bool:
        if [type(reply) for reply in self.pipeline.execute()] != self.types:
            raise RuntimeError('a reply is not of the expected type')
        return True


class Table:
    def __init__(self, client: Any, name: str) -> None:
        self.client, self.name = client, name

    def set(self, key: str, fields: list[tuple[str, str]], op: str, prefix: str, ttl: int) -> None:
        self.client.hset(self.name + '|' + key, mapping=dict(fields))
        self.client.expire(self.name + '|' + key, ttl)
