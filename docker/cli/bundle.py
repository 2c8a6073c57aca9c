#!/usr/bin/python3
"""Usage: bundle.py DIR

Writes the three plugins to DIR, each as one file that holds the modules that it imports. SONiC copies
a plugin out of the image on its own, and releases before 202305 take just one for each command.

A bundle has one namespace, so its modules import one another as `from .module import name`, and no two
of them may define the same name.
"""

import ast
import builtins
import symtable
import sys
from pathlib import Path

SOURCE = Path(__file__).resolve().parent / 'plugins'


def gather(name: str, modules: dict[str, str]) -> None:
    """Adds a module's text, less its imports of its neighbours, after theirs."""
    text = (SOURCE / f'{name}.py').read_text(encoding='utf-8')
    lines = text.split('\n')
    for node in reversed(ast.parse(text).body):
        if isinstance(node, ast.ImportFrom) and node.level:
            if not node.module or any(alias.asname for alias in node.names):
                sys.exit(f'{name}.py, line {node.lineno}: write it as `from .module import name`')
            if node.module not in modules:
                gather(node.module, modules)
            del lines[node.lineno - 1:node.end_lineno]
    modules[name] = '\n'.join(lines)


def check_names(modules: dict[str, str]) -> None:
    owners = {name: 'Python' for name in dir(builtins) if not name.startswith('_')}
    for module, text in modules.items():
        for symbol in symtable.symtable(text, module, 'exec').get_symbols():
            owner = 'an import' if symbol.is_imported() else module + '.py'
            if (symbol.is_imported() or symbol.is_assigned()) and owners.setdefault(symbol.get_name(), owner) != owner:
                sys.exit(f'{owners[symbol.get_name()]} and {owner} both define {symbol.get_name()}; rename one')


def main(folder: Path) -> None:
    for plugin in ('config', 'show', 'clear'):
        modules: dict[str, str] = {}
        gather(plugin, modules)
        check_names(modules)
        parts = [f'# Made by bundle.py from docker/cli/plugins/{name}.py.\n{text}' for name, text in modules.items()]
        (folder / f'{plugin}.py').write_text('\n\n'.join(parts), encoding='utf-8')


if __name__ == '__main__':
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
