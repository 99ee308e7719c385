"""Run the examples before Sphinx reads the pages, show the tutorials' results, and offer each as a notebook."""

import re
from pathlib import Path

import nbformat
from sphinx.application import Sphinx
from sphinx.util import logging

from . import examples

logger = logging.getLogger(__name__)


def notebook(page: examples.Page) -> nbformat.NotebookNode:
    """The page without its pictures, which a notebook draws itself, and without links into the manual."""
    cells = []
    for number, part in enumerate(examples.PYTHON_BLOCK.split(page.path.read_text(encoding="utf-8"))):
        if number % 2:
            cells.append(nbformat.v4.new_code_cell(part.strip()))
            continue
        text = re.sub(r"!\[[^]]*\]\([^)]*\)", "", part)
        text = re.sub(r"\[([^]]*)\]\((?!https?:)[^)]*\)", r"\1", text).strip()
        if text:
            cells.append(nbformat.v4.new_markdown_cell(text))
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def _run_examples(app: Sphinx) -> None:
    pages = examples.pages()
    if due := [page for page in pages if page.faults()]:
        logger.info(f"running the examples of {len(due)} pages")
        examples.run(due)
    for page in pages:
        for fault in page.faults():
            logger.warning(fault, location=f"{page.path}:")
        if page.is_tutorial:
            nbformat.write(notebook(page), page.folder / f"{page.path.stem}.ipynb")


def _add_results(app: Sphinx, name: str, source: list[str]) -> None:
    page = examples.Page(Path(app.env.doc2path(name)))
    outcome = page.outcome() if page.is_tutorial else None
    if outcome is None or outcome.error:
        return
    values = iter(outcome.values)

    def with_value(block: re.Match[str]) -> str:
        value = next(values)
        return f"{block[0]}\n\n```{{code-block}} text\n:class: result\n\n{value}\n```" if value else block[0]

    download = f"/pictures/{page.path.stem}/{page.path.stem}.ipynb"
    source[0] = examples.PYTHON_BLOCK.sub(with_value, source[0])
    source[0] += f"\n\nThis tutorial is also {{download}}`a Jupyter notebook <{download}>`.\n"


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", _run_examples)
    app.connect("source-read", _add_results)
    return {"parallel_read_safe": True}
