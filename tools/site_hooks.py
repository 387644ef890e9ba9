"""Hooks for MkDocs, so that pages that are written to be read as plain files also make a site."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

README = Path(__file__).parents[1] / "README.md"


def on_files(files: Files, config: Any) -> Files:
    """Make the README the first page, with its links relative to the manual's folder."""
    text = README.read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Unescape a bar that is code in a table. GitHub needs the backslash, and MkDocs shows it."""
    return markdown.replace(r"`\|`", "`|`")
