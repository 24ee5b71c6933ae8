"""Runs the README's tour and every page in docs/guides, as a reader would.

A page's `sh` blocks run in order in one bash, in a folder that has a copy of `examples` and the
`.bestow` of a fresh `bestow dev`. Any command that fails, in a pipeline too, fails the page.

A `text` block shows all that the `sh` block before it prints, errors included. In it `...` stands
for any text within a line, or alone on a line for any lines. Runs of spaces count as one.

Other blocks are not run. Mark a block `sh skip` if it cannot run here, such as `bestow dev` itself
or a deployment. In commands and output, http://127.0.0.1:8080 means the test's stack. `python3`
has the packages of requirements.txt.

A page that needs fakes has a module beside this one, guide_desktop_app.py for desktop-app.md:

    @contextmanager
    def environment():
        with FakeDiscord.start() as discord:
            yield {"BESTOW_DISCORD_API_BASE": discord.url}

Both the stack and the page's shell get those variables.
"""

import importlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

from harness import BESTOW, PATIENCE, ROOT, Stack

PAGE_URL = "http://127.0.0.1:8080"
TOUR = "## Sell something in ten minutes"


@dataclass
class Block:
    line: int
    commands: str
    shown: str | None = None


def blocks_of(page):
    blocks, previous = [], None
    for fence in (it for it in MarkdownIt().parse(page) if it.type == "fence"):
        line, language = fence.map[0] + 1, fence.info.strip()
        is_shell = language.partition(" ")[0] in ("sh", "bash", "shell", "console")
        assert not is_shell or language in ("sh", "sh skip"), f"line {line}: use `sh` or `sh skip`"
        if language == "sh":
            blocks.append(Block(line, fence.content))
        elif language == "text" and previous == "sh":
            blocks[-1].shown = fence.content
        previous = language
    assert blocks, "the page has no `sh` block"
    return blocks


def matches(shown, printed):
    def lines(text):
        return [" ".join(line.split()) for line in text.strip().splitlines()]

    def pattern(line):
        return (
            r"(?:.*\n)*" if line == "..." else ".*".join(map(re.escape, line.split("..."))) + "\n"
        )

    expected = "".join(map(pattern, lines(shown)))
    return re.fullmatch(expected, "".join(f"{line}\n" for line in lines(printed))) is not None


def run_script(script, folder, env):
    """Returns its exit status, and ends whatever it left running."""
    with subprocess.Popen(
        ["bash", "-euo", "pipefail", script],
        cwd=folder,
        env=env,
        stdin=subprocess.DEVNULL,
        start_new_session=True,
    ) as shell:
        try:
            return shell.wait(PATIENCE)
        except subprocess.TimeoutExpired:
            return f"no end after {PATIENCE} s"
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)


def run_page(page, scratch, variables):
    blocks, folder, tools = blocks_of(page), scratch / "reader", scratch / "bin"
    shutil.copytree(ROOT / "examples", folder / "examples")
    tools.mkdir()
    (tools / "bestow").symlink_to(BESTOW)
    # The reader's own variables could name another stack, so none is passed on.
    env = {
        "PATH": f"{tools}:{Path(sys.executable).parent}:{os.environ['PATH']}",
        "HOME": str(folder),
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    outputs = [scratch / f"line-{block.line}.out" for block in blocks]
    with Stack.start(scratch, data=folder / ".bestow", variables=variables) as stack:
        parts = [
            f"exec >{shlex.quote(str(output))} 2>&1\n{block.commands.replace(PAGE_URL, stack.url)}"
            for block, output in zip(blocks, outputs, strict=True)
        ]
        script, end = scratch / "page.sh", scratch / "end"
        # A failure before `&&` does not stop bash, so each block's last status is checked too.
        check = "\n(exit $?)\n"
        script.write_text(check.join([*parts, f"touch {shlex.quote(str(end))}\n"]))
        status = run_script(script, folder, env | variables)

    started = [pair for pair in zip(blocks, outputs, strict=True) if pair[1].exists()]
    for block, output in started:
        printed = output.read_text(errors="replace").replace(stack.url, PAGE_URL)
        story = f"{block.commands}--- printed:\n{printed}"
        has_failed = block is started[-1][0] and not end.exists()
        assert not has_failed, f"the block at line {block.line} failed ({status}):\n{story}"
        assert block.shown is None or matches(block.shown, printed), (
            f"the block at line {block.line} printed something else:\n{story}"
            f"--- the page shows:\n{block.shown}"
        )
    assert end.exists(), f"the shell ran no block ({status})"


def tour():
    """The README's section, on the same line numbers."""
    before, heading, rest = (ROOT / "README.md").read_text().partition(TOUR)
    return "\n" * before.count("\n") + heading + rest.split("\n## ")[0]


def test_the_tour(tmp_path):
    run_page(tour(), tmp_path, {})


def test_the_page_about_trigger(tmp_path):
    catalog = "```sh\nbestow apply examples/catalog.toml --yes\n```\n"
    run_page(catalog + (ROOT / "docs/trigger.md").read_text(), tmp_path, {})


@pytest.mark.parametrize(
    "page", sorted((ROOT / "docs/guides").glob("*.md")), ids=lambda page: page.stem
)
def test_a_guide(page, tmp_path):
    module = f"guide_{page.stem.replace('-', '_')}"
    has_fakes = Path(__file__).with_name(f"{module}.py").exists()
    with importlib.import_module(module).environment() if has_fakes else nullcontext({}) as added:
        run_page(page.read_text(), tmp_path, added)


def test_the_tour_fails_if_it_shows_a_wrong_output(tmp_path):
    page = tour().replace("```text\nfalse\n", "```text\ntrue\n")
    with pytest.raises(AssertionError, match=r"printed something else(?s:.*)printed:\s+false"):
        run_page(page, tmp_path, {})


@pytest.mark.parametrize("command", ["false | cat\necho on", "false && true", "exit 0"])
def test_a_page_fails_at_a_command_that_fails(command, tmp_path):
    page = f'```sh\nSEEN="$GIVEN"\n```\n```sh\necho "$SEEN"\n{command}\n```\n```sh\ntrue\n```\n'
    with pytest.raises(AssertionError, match=r"line 4 failed(?s:.*)printed:\s+given"):
        run_page(page, tmp_path, {"GIVEN": "given"})


def test_a_block_is_skipped_only_if_it_says_so():
    blocks = blocks_of("```sh\none\n```\n```sh skip\ntwo\n```\n```text\nof two\n```\n")
    assert blocks == [Block(1, "one\n")]
    with pytest.raises(AssertionError, match="line 1: use `sh` or `sh skip`"):
        blocks_of("```bash\none\n```\n")


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("key  ...", "key ABC\n", True),
        ("...\nlast", "one\ntwo\nlast\n", True),
        ("key ...", "key ABC\nmore\n", False),
        ("a.c", "abc\n", False),
        ("true", "", False),
    ],
)
def test_what_a_shown_output_matches(shown, printed, expected):
    assert matches(shown, printed) == expected
