"""The counters' baseline, which `sonic-clear prism counters` saves for one user."""

import json
import os
import time
from typing import Any

import utilities_common.cli as clicommon

BASELINE_VERSION = 1
DROPS_KEY = 'COUNTERS:PRISM_DROPS'


def baseline_path() -> str:
    return os.path.join(clicommon.UserCache('prism').get_directory(), 'counters.json')


def write_baseline(rows: dict[str, dict[str, str]]) -> None:
    with open(baseline_path(), 'w') as file:
        json.dump({'version': BASELINE_VERSION, 'time': int(time.time()), 'rows': rows}, file)


def read_baseline() -> dict[str, Any]:
    try:
        with open(baseline_path()) as file:
            baseline = json.load(file)
    except (OSError, ValueError):
        return {}
    return baseline if isinstance(baseline, dict) and baseline.get('version') == BASELINE_VERSION else {}
