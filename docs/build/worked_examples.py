"""Runs the manual's worked examples, and writes their output and figures into their pages.

    python docs/build/worked_examples.py FIT [--folder DIR]

FIT is the saved SAM fit that the pages call `model.RData`. Each `sh` block of a page is run as a
user would type it. A comment above any other block says what that block is:

    <!-- file: NAME -->     a file for the user to save
    <!-- printed -->        the standard output of the last command
    <!-- printed: N -->     its first N paragraphs
    <!-- messages -->       its standard error
    <!-- figure: PATH -->   a figure that it wrote
    <!-- opening: PATH -->  the opening comment of an R script that it wrote
    <!-- answer: PATH -->   the opening sentences of a report that it wrote
"""

import html
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from argparse import ArgumentParser
from pathlib import Path

DOCS = Path(__file__).parents[1]
_STEP = re.compile(
    r"^```sh\n(?P<commands>.*?)^```\n"
    r"|^<!-- (?P<kind>file|printed|messages|figure|opening|answer)(?:: (?P<argument>\S+))? -->\n"
    r"(?P<block>```\w+\n.*?^```\n|[^\n]+\n)",
    re.DOTALL | re.MULTILINE,
)
# Whether these appear depends on the machine's speed and on its cache.
_OF_WAITING = re.compile(r"^(compiling|still) .*\n", re.MULTILINE)


class Example:
    """Runs one page in `folder`, and keeps the figures that the page shows."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.output: dict[str, str] = {}
        self.figures: dict[Path, bytes] = {}

    def filled(self, page: str) -> str:
        return _STEP.sub(self._step, page)

    def _step(self, step: re.Match[str]) -> str:
        if step["commands"]:
            for line in step["commands"].splitlines():
                self._run(line)
            return step[0]
        comment, block = step[0].removesuffix(step["block"]), step["block"]
        path = self.folder / (step["argument"] or "")
        match step["kind"]:
            case "file":
                path.write_text("".join(block.splitlines(keepends=True)[1:-1]), "utf-8")
            case "figure":
                self.figures[DOCS / re.findall(r"\]\((.+)\)", block)[0]] = path.read_bytes()
            case "opening":
                comments = re.split(r"(?m)^(?!#)", path.read_text("utf-8"))[0]
                block = f"```text\n{comments}```\n"
            case "answer":
                block = f"> {_answer_of(path.read_text('utf-8'))}\n"
            case stream:
                paragraphs = self.output[stream].strip().split("\n\n")
                if step["argument"]:
                    paragraphs = paragraphs[: int(step["argument"])]
                block = "```text\n" + "\n\n".join(paragraphs) + "\n```\n"
        return comment + block

    def _run(self, line: str) -> None:
        print(line, file=sys.stderr, flush=True)
        command = [sys.executable, "-X", "utf8", "-m", *shlex.split(line)]
        if "--to-sam" in command:
            # Unlike a run, it is not resumed.
            shutil.rmtree(self.folder / command[command.index("--to-sam") + 1], ignore_errors=True)
        done = subprocess.run(command, cwd=self.folder, capture_output=True, encoding="utf-8")
        if done.returncode:
            raise RuntimeError(f"{line} failed:\n{done.stderr}")
        self.output = {"printed": done.stdout, "messages": _OF_WAITING.sub("", done.stderr)}


def _answer_of(report: str) -> str:
    (banner,) = re.findall(r'<div id="(?:answer|verdict)".*?</div>', report, re.DOTALL)
    return html.unescape(" ".join(re.findall(r"<p>(.*?)</p>", banner)))


def pages() -> list[Path]:
    return sorted(DOCS.glob("example-*.md"))


def main() -> None:
    parser = ArgumentParser(description="Regenerate the manual's worked examples.")
    parser.add_argument("fit", type=Path, metavar="FIT", help="a saved SAM fit of North Sea cod")
    parser.add_argument("--folder", type=Path, metavar="DIR", help="keep the runs, and resume them")
    arguments = parser.parse_args()
    if not arguments.fit.is_file():
        parser.error(f"{arguments.fit}: no such file")
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(arguments.fit, folder / "model.RData")
        for page in pages():
            example = Example(folder)
            page.write_text(example.filled(page.read_text("utf-8")), "utf-8", newline="\n")
            for path, content in example.figures.items():
                path.parent.mkdir(exist_ok=True)
                path.write_bytes(content)


if __name__ == "__main__":
    main()
