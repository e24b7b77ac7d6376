"""Run the examples of a Markdown page, and insert their output and figures.

A ```python block may be followed by a ```text block, its output, and then by one image for each
figure that it draws. The pages hold both, so that they can be read without a build. Sphinx runs
each page again, shows what it gives, and warns if the page says otherwise.

`python docs/executed.py [PAGE ...]` rewrites the pages and their images.
"""

import contextlib
import io
import math
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

import countmodels as cm

ROOT = Path(__file__).resolve().parents[1]
# `make test-sktime` checks this page, in the only environment that can run it.
SKTIME_PAGE = ROOT / "docs" / "sktime.md"
PAGES = [ROOT / "README.md", *sorted(set((ROOT / "docs").rglob("*.md")) - {SKTIME_PAGE})]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n```text\n(?P<output>(?s:.*?))^```\n)?"
    r"(?P<images>(?:\n!\[.*\]\(.*\)\n)*)",
    re.M,
)
IMAGE = re.compile(r"!\[(.*)\]\((.*)\)")
NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e[-+]\d+)?")


def capture_output(code, namespace):
    """Run `code` in `namespace`, and return its output, including the package's warnings."""
    if "__main__" in code:
        # It starts processes, which need a script to import.
        Path("example.py").write_text(code)
        return subprocess.check_output([sys.executable, "example.py"], text=True)
    default_showwarning = warnings.showwarning

    def show_warning(message, category, *location):
        if issubclass(category, cm.CountModelsWarning):
            print(textwrap.fill(f"{category.__name__}: {message}", 88, subsequent_indent="  "))
        else:
            default_showwarning(message, category, *location)

    display_options = pd.option_context("display.width", 100, "display.max_columns", 20)
    with (
        warnings.catch_warnings(),
        display_options,
        contextlib.redirect_stdout(io.StringIO()) as output,
    ):
        warnings.simplefilter("always", cm.CountModelsWarning)
        warnings.showwarning = show_warning
        exec(compile(code, "<example>", "exec"), namespace)
    return output.getvalue()


def save_figure(number, path):
    figure = plt.figure(number)
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=100)
    plt.close(figure)
    path.parent.mkdir(parents=True, exist_ok=True)
    # A palette makes the file a third of the size.
    Image.open(buffer).convert("RGB").quantize(255, dither=Image.Dither.NONE).save(path)


@contextlib.contextmanager
def use_temporary_directory():
    previous_directory = Path.cwd()
    with tempfile.TemporaryDirectory() as directory:
        os.chdir(directory)
        try:
            yield
        finally:
            os.chdir(previous_directory)


def execute_page(page, figures=None):
    """Return the text of `page` with new output. Save images at their links, or in `figures`."""
    namespace = {}

    def run_example(example):
        lines = capture_output(example["code"], namespace).strip("\n").splitlines()
        parts = [f"```python\n{example['code']}```\n"]
        if lines:
            parts.append("```text\n" + "".join(f"{line.rstrip()}\n" for line in lines) + "```\n")
        images = IMAGE.findall(example["images"])
        figure_numbers = plt.get_fignums()
        if len(images) != len(figure_numbers):
            raise ValueError(
                f"{page.name} needs {len(figure_numbers)} images after:\n{example['code']}"
            )
        for (caption, link), number in zip(images, figure_numbers, strict=True):
            path = page.parent / link if figures is None else figures / Path(link).name
            save_figure(number, path)
            parts.append(f"![{caption}]({Path(os.path.relpath(path, page.parent)).as_posix()})\n")
        return "\n".join(parts)

    plt.switch_backend("Agg")
    with use_temporary_directory():
        return EXAMPLE.sub(run_example, page.read_text("utf-8"))


def is_close(old, new):
    last_digit = 1e-3 if "e" in old else 10.0 ** -len(old.partition(".")[2])
    return math.isclose(float(old), float(new), rel_tol=0.02, abs_tol=1.5 * last_digit)


def is_stale(recorded, fresh):
    """Return whether the outputs differ in their words, or in over 10% of their numbers.

    Some numbers may differ, because simulated paths can depend on the processor.
    """
    outputs = [
        " ".join(example["output"] or "" for example in EXAMPLE.finditer(text))
        for text in (recorded, fresh)
    ]
    old_words, new_words = (set(re.findall(r"[A-Za-z]{2,}", text)) for text in outputs)
    old, new = (NUMBER.findall(text.replace(",", "")) for text in outputs)
    if old_words != new_words or len(old) != len(new):
        return True
    return sum(not is_close(*pair) for pair in zip(old, new, strict=True)) > len(old) / 10


def setup(app):
    from sphinx.util import logging

    def execute_and_check(page):
        fresh = execute_page(page, Path(app.outdir).parent / "figures")
        if is_stale(page.read_text("utf-8"), fresh):
            message = f"The examples in {page.name} print something else. Run make refresh-docs."
            logging.getLogger(__name__).warning(message)
        return fresh

    def on_source_read(app, name, source):
        if (page := Path(app.env.doc2path(name))).suffix == ".md" and page != SKTIME_PAGE:
            source[0] = execute_and_check(page)

    def check_readme(app):
        execute_and_check(PAGES[0])

    app.connect("source-read", on_source_read)
    app.connect("builder-inited", check_readme)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        page.write_text(execute_page(page), "utf-8")
