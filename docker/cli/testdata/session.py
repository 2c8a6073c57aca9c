"""Usage: session.py DIR

Runs command lines through the plugins in DIR, each in a process of its own, but starts Python only once.

Each line of input is {"args": [...], "env": {...}}, and is answered by {"code": 0, "out": "...", "err": "..."}.
The command `fields` prints the config plugin's tables.
"""

import importlib
import json
import os
import sys
import tempfile
import traceback

sys.dont_write_bytecode = True
sys.path.insert(0, os.path.join(os.path.dirname(os.path.abspath(__file__)), '..', 'standin'))
standin = importlib.import_module('run')
plugins = {program: standin.load(sys.argv[1], program) for program in standin.FILES}


def exit_code(args: list[str]) -> int:
    if args == ['fields']:
        config = plugins['config']
        print(json.dumps({table: {'max_rows': config.MAX_ROWS[table], 'max_bins': config.MAX_BINS,
                                  'fields': [{'name': name, **field._asdict()} for name, field in fields.items()]}
                          for table, fields in config.FIELDS.items()}))
        return 0
    try:
        standin.run(plugins[args[0]], args[0], args[1:])
    except SystemExit as end:
        return int(end.code or 0)
    except Exception:
        traceback.print_exc()
    return 99


for line in sys.stdin:
    request = json.loads(line)
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        if os.fork() == 0:
            os.environ.update(request['env'])
            os.dup2(out.fileno(), 1)
            os.dup2(err.fileno(), 2)
            code = exit_code(request['args'])
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(code)
        code = os.waitstatus_to_exitcode(os.wait()[1])
        out.seek(0)
        err.seek(0)
        print(json.dumps({'code': code, 'out': out.read().decode(), 'err': err.read().decode()}), flush=True)
