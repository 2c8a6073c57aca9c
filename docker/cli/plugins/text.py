"""Reads text as people type it, and quotes it back to them."""

import json
import re
from typing import Sequence

import click

BLANKS = ' \t\n\v\f\r\x85\xa0\u1680\u2028\u2029\u202f\u205f\u3000\ufeff' + ''.join(map(chr, range(0x2000, 0x200c)))
MILLISECONDS = {'ms': 1, 's': 1000, 'm': 60_000, 'min': 60_000, 'h': 3_600_000}


class Refusal(click.ClickException):
    """Says why a change is not made."""


def quote(text: str) -> str:
    return json.dumps(text[:80], ensure_ascii=False) + ('...' if len(text) > 80 else '')


def trim(text: str) -> str:
    text = text.strip(BLANKS)
    return text[1:-1].strip(BLANKS) if len(text) > 1 and text[0] + text[-1] in ('""', "''", '“”', '‘’') else text


def fold(name: str) -> str:
    return re.sub('[- ]', '_', trim(name).removesuffix('@').lower())


def either(words: Sequence[str]) -> str:
    return ' or '.join(filter(None, [', '.join(words[:-1]), words[-1]]))


def distance(a: str, b: str) -> int:
    """Counts the insertions, deletions, changes and swaps of neighbours that turn a into b."""
    d = [[i + j for j in range(len(b) + 1)] for i in range(len(a) + 1)]
    for i in range(1, len(a) + 1):
        for j in range(1, len(b) + 1):
            d[i][j] = min(d[i - 1][j] + 1, d[i][j - 1] + 1, d[i - 1][j - 1] + (a[i - 1] != b[j - 1]))
            if i > 1 and j > 1 and a[i - 1] == b[j - 2] and a[i - 2] == b[j - 1]:
                d[i][j] = min(d[i][j], d[i - 2][j - 2] + 1)
    return d[-1][-1]
