"""Build the manual as a site, in `site/`. A broken link is an error.

Usage: python tools/build_site.py

The pages are written to be read as plain files, so Zensical is given adjusted copies of them.
"""

import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "build" / "manual"  # `docs_dir` in zensical.toml


def copy_pages() -> None:
    """Copy the manual, with the README as its first page."""
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES)
    readme = (ROOT / "README.md").read_text("utf-8")
    (PAGES / "index.md").write_text(readme.replace("](docs/", "]("), "utf-8")
    for page in PAGES.glob("*.md"):
        # GitHub needs a backslash before a bar that is code in a table, and Zensical shows it.
        page.write_text(page.read_text("utf-8").replace(r"`\|`", "`|`"), "utf-8")


if __name__ == "__main__":
    copy_pages()
    command = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    sys.exit(subprocess.run(command, cwd=ROOT, check=False).returncode)
