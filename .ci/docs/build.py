"""Build the documentation site in build/docs/site, or fail and say what is wrong.

Zensical reads one folder, and the README and the examples lie outside docs/. So the pages are first
copied to build/docs/pages, in the layout of the repository, where their links hold as written.
"""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import griffe
from docstrings import Conventions

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
BUILD = ROOT / "build" / "docs"
PAGES = BUILD / "pages"
SITE = BUILD / "site"
CONFIG = HERE / "zensical.toml"

# The path in a Markdown link, unless the link is a URL or only an anchor.
LINKED_PATH = re.compile(r"(?<=\]\()[^)#:\s]+(?=[)#])")
# The tests read a label after a block's language, as in "python fastmcp". Zensical cannot.
LABELLED_FENCE = re.compile(r"^(```\w+) .+$", re.MULTILINE)
REMOTE_RESOURCE = re.compile(r'<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)="(?:https?:)?//')


def public_modules(module: griffe.Module) -> list[griffe.Module]:
    """Return a module, and each one below it whose name has no leading underscore."""
    found = [module]
    for name, member in module.members.items():
        if not member.is_alias and member.is_module and not name.startswith("_"):
            found += public_modules(member)
    return found


def write_page(page: Path, text: str) -> None:
    """Write a page for Zensical to read."""
    page.parent.mkdir(parents=True, exist_ok=True)
    page.write_text(text, encoding="utf-8")


def write_reference(module: griffe.Module) -> Path:
    """Write the page on which mkdocstrings documents each name in a module's `__all__`."""
    summary = module.docstring.value if module.docstring else ""
    sections = [f"# {module.path}", summary]
    sections += [f"::: {module.path}.{name}" for name in module.exports]
    page = PAGES / "reference" / f"{module.path}.md"
    write_page(page, "\n\n".join(sections) + "\n")
    return page


def write_listing(file: Path) -> Path:
    """Write a page that shows a source file, which a browser would otherwise download."""
    name = file.relative_to(ROOT)
    code = file.read_text(encoding="utf-8")
    page = PAGES / "source" / f"{str(name).removeprefix('.')}.md"  # Zensical skips hidden folders
    write_page(page, f"# {name}\n\n````{file.suffix.lstrip('.')}\n{code}````\n")
    return page


def copy_page(source: Path, references: dict[Path, Path]) -> None:
    """Copy a page. Its links to source files lead to their reference page, or to a listing."""
    page = PAGES / source.relative_to(ROOT)

    def path_on_site(link: re.Match[str]) -> str:
        target = (source.parent / link[0]).resolve()
        if not target.is_file():  # Zensical checks only the links to pages and images
            sys.exit(f"{source.relative_to(ROOT)} links to {link[0]}, which is not a file")
        if target.suffix == ".md" or target.is_relative_to(ROOT / "docs"):
            return link[0]
        return os.path.relpath(references.get(target) or write_listing(target), page.parent)

    text = LINKED_PATH.sub(path_on_site, source.read_text(encoding="utf-8"))
    write_page(page, LABELLED_FENCE.sub(r"\1", text))


def pages_in(nav: str | list | dict) -> list[str]:
    """Return the paths in the navigation, or in a part of it."""
    if isinstance(nav, str):
        return [nav]
    entries = nav.values() if isinstance(nav, dict) else nav
    return [path for entry in entries for path in pages_in(entry)]


def navigation_problems() -> list[str]:
    """Compare the navigation with the pages. A listing needs no entry, since a page links to it."""
    listed = set(pages_in(tomllib.loads(CONFIG.read_text(encoding="utf-8"))["project"]["nav"]))
    paths = [page.relative_to(PAGES) for page in PAGES.rglob("*.md")]
    present = {str(path) for path in paths if path.parts[0] != "source"}
    where = f"the nav in {CONFIG.relative_to(ROOT)}"
    problems = [f"{path} is missing from {where}" for path in sorted(present - listed)]
    return problems + [
        f"{path} is in {where}, but is not a page" for path in sorted(listed - present)
    ]


def reference_problems(module: griffe.Module) -> list[str]:
    """Find the public names that the built page lacks, or shows without a docstring."""
    html = (SITE / "reference" / module.path / "index.html").read_text(encoding="utf-8")
    return [
        f"{module.path}.{name} is not documented in the API reference"
        for name in module.exports
        if f'id="{module.path}.{name}"' not in html or not module[name].has_docstring
    ]


def privacy_problems() -> list[str]:
    """Find the built pages that name a script, style, font or image on another host."""
    return [
        f"{page.relative_to(ROOT)} loads something from another host"
        for page in sorted(SITE.rglob("*.html"))
        if REMOTE_RESOURCE.search(page.read_text(encoding="utf-8"))
    ]


def stop_if(problems: list[str]) -> None:
    """Fail the build if there are problems."""
    if problems:
        sys.exit("\n".join(problems))


def main() -> None:
    """Gather the pages, run Zensical, and check what it does not."""
    if BUILD.exists():
        shutil.rmtree(BUILD)
    shutil.copytree(ROOT / "docs", PAGES / "docs")
    shutil.copy(HERE / "site.css", PAGES)
    shutil.copy(HERE / "docstrings.py", BUILD)
    shutil.copy(CONFIG, BUILD)

    extensions = griffe.load_extensions(Conventions)
    package = griffe.load("machine_auth", search_paths=[ROOT], extensions=extensions)
    modules = public_modules(package)
    references = {module.filepath: write_reference(module) for module in modules}
    for source in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        copy_page(source, references)
    stop_if(navigation_problems())

    command = [sys.executable, "-m", "zensical", "build", "--strict"]
    if subprocess.run(command, cwd=BUILD, check=False).returncode:  # noqa: S603 - fixed arguments
        sys.exit(f"Zensical failed. It names the copies in {PAGES}: edit their originals.")
    for module in modules:
        stop_if(reference_problems(module))
    stop_if(privacy_problems())
    print(f"To read the site: python3 -m http.server --bind 127.0.0.1 --directory {SITE}")


if __name__ == "__main__":
    main()
