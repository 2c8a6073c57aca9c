import os
import tempfile
from typing import Any

import click
from utilities_common.db import Db

pass_db: Any = click.make_pass_decorator(Db, ensure=True)

# SONiC's also takes the first letters of a command for its name.
AbbreviationGroup: Any = click.Group


class UserCache:
    def __init__(self, app_name: str) -> None:
        root = os.environ.get('SONIC_CLI_CACHE_DIR', os.path.join(tempfile.gettempdir(), 'cache'))
        self.directory = os.path.join(root, app_name, str(os.getuid()))
        os.makedirs(self.directory, exist_ok=True)

    def get_directory(self) -> str:
        return self.directory
