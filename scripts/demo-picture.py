#!/usr/bin/env python3
"""Run `prism demo` on a pseudo-terminal, and draw its last screen as an SVG.

    make build && sudo scripts/demo-picture.py bin/prism docs/img/demo.svg
"""

import html
import os
import pty
import re
import subprocess
import sys

COLUMNS, CELL, LINE, MARGIN, TITLE_BAR = 80, 9, 20, 20, 34
PLAIN = '#d7dde5'
COLORS = {'2': '#8590a0', '31': '#ff7b72', '32': '#56d364', '33': '#e3b341', '36': '#58b7e8'}
ESCAPE = re.compile(r'\x1b\[([0-9;?]*)([A-Za-z])')


def record(prism: str) -> str:
    """Return all that the demo writes to its terminal."""
    ours, its = pty.openpty()
    env = dict(os.environ, TERM='xterm', NO_COLOR='')
    output = b''
    with subprocess.Popen([prism, 'demo'], stdout=its, env=env) as demo:
        os.close(its)
        try:
            while chunk := os.read(ours, 65536):
                output += chunk
        except OSError:  # how Linux says that the other end has closed
            pass
    if demo.returncode != 0:
        sys.exit(f'the demo failed with exit code {demo.returncode}')
    return output.decode()


def last_screen(output: str) -> list[str]:
    """Replay the output. The demo only ever moves the cursor up, to write whole rows again."""
    rows: list[str] = []
    for line in output.removesuffix('\r\n').split('\r\n'):
        if up := re.match(r'\r\x1b\[(\d+)A', line):
            del rows[-int(up[1]):]
        rows.append(line.replace('\r', ''))
    return [row for i, row in enumerate(rows) if i < len(rows) - 1 or ESCAPE.sub('', row)]


def draw_row(row: str, y: int) -> str:
    """Place each word by its column, so that the picture holds in any font."""
    pieces = ESCAPE.split(row)  # text, then parameters, command and text for each escape
    column, out = 0, ''
    style: list[str] = []
    for i in range(0, len(pieces), 3):
        if i > 0 and pieces[i - 1] == 'm':
            style = pieces[i - 2].split(';')
        fill = next((COLORS[s] for s in style if s in COLORS), PLAIN)
        for word in re.finditer(r'\S+(?: \S+)*', pieces[i]):
            x, width = MARGIN + (column + word.start()) * CELL, len(word[0]) * CELL
            if height := {'■': 10, '━': 3, '─': 1}.get(word[0][0]):
                out += f'<rect x="{x}" y="{y - 5 - height / 2}" width="{width}" height="{height}" fill="{fill}"/>'
            else:
                bold = ' font-weight="bold"' if '1' in style else ''
                out += f'<text x="{x}" y="{y}" textLength="{width}" fill="{fill}"{bold}>{html.escape(word[0])}</text>'
        column += len(pieces[i])
    return out


def draw(rows: list[str]) -> str:
    width, height = COLUMNS * CELL + 2 * MARGIN, TITLE_BAR + len(rows) * LINE + MARGIN
    return '\n'.join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}"'
        ' font-family="DejaVu Sans Mono, Menlo, Consolas, monospace" font-size="15">',
        f'<title>{html.escape(ESCAPE.sub("", rows[-1]))}</title>',
        f'<rect width="{width}" height="{height}" rx="8" fill="#10151c"/>',
        *(f'<circle cx="{MARGIN + 6 + 20 * i}" cy="19" r="6" fill="#39424e"/>' for i in range(3)),
        *(draw_row(row, TITLE_BAR + (i + 1) * LINE) for i, row in enumerate(rows)),
        '</svg>\n',
    ])


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    picture = draw(['$ sudo prism demo', *last_screen(record(sys.argv[1]))])
    with open(sys.argv[2], 'w', encoding='utf-8') as file:
        file.write(picture)


if __name__ == '__main__':
    main()
