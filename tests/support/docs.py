"""The code blocks of the README and the docs."""

import re
import types

from examples.demo.servers import ROOT

PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", PAGES[page].read_text(), re.M | re.S)


def run_page(page):
    """Run the page's Python blocks in order, as one module."""
    module = types.ModuleType(__name__)
    for block in blocks(page, "python"):
        exec(compile(block, str(PAGES[page]), "exec"), vars(module))
    return module
