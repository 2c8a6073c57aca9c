"""Lays values out as `prism show` does."""

from typing import Any, Callable, Sequence

from tabulate import tabulate

Row = dict[str, Any]


def one_line(value: Any) -> str:
    return ''.join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))


def table(header: str, rows: Sequence[Sequence[Any]]) -> str:
    cells = [[one_line(cell) for cell in row] for row in rows]
    return tabulate(cells, header.split(', '), tablefmt='simple', disable_numparse=bool(cells))


def columns(rows: Sequence[Row], names: str, **worked_out: Callable[[Row], Any]) -> list[list[Any]]:
    return [[worked_out[name](row) if name in worked_out else row[name] for name in names.split()] for row in rows]


def endpoint(row: Row) -> str:
    return ('[{address}]:{port}' if ':' in row['address'] else '{address}:{port}').format(**row)


def duration(seconds: float) -> str:
    hours, rest = divmod(abs(int(seconds)), 3600)
    text = f'{hours}h' * (hours > 0) + f'{rest // 60}m' * (hours > 0 or rest >= 60) + f'{rest % 60}s'
    return '-' * (seconds <= -1) + text
