"""The fake Discord that docs/guides/community.md has its reader start, on a free port."""

import sys
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import ROOT, line_with, running


@contextmanager
def environment():
    command = [sys.executable, ROOT / "examples/fake_discord.py", "--port", "0"]
    with TemporaryDirectory() as folder:
        log = Path(folder) / "discord.log"
        with running(command, log, {}) as process:
            url = line_with("A fake Discord is at", process, log).split()[-1]
            yield {"BESTOW_DISCORD_API_BASE": url, "BESTOW_DISCORD_OAUTH_BASE": url}
