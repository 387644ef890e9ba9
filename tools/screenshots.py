"""Take the manual's screenshots of the review app, on the demo's workspace.

Usage: python tools/screenshots.py

It needs the extra `test`, and `chromium` on the path.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import Page, expect, sync_playwright

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
COMMAND = sys.executable, "-m", "csforest"
WIDTH = 1100
PATIENCE = 120_000  # milliseconds


def save(page: Page, name: str, height: int) -> None:
    """Keep the top of the page."""
    page.set_viewport_size({"width": WIDTH, "height": height})
    expect(page.locator("#work")).to_be_hidden(timeout=PATIENCE)
    page.screenshot(path=FIGURES / f"app-{name}.png")


def tour(page: Page) -> None:
    """Look at the latest batch, name its first group, and go on to labelling and the rows."""
    save(page, "overview", 890)
    page.get_by_role("link", name="See the groups").click()
    page.locator("article h3 a").first.click()
    page.get_by_role("combobox").fill("gift card")
    page.keyboard.press("Escape")
    save(page, "group", 720)
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text("Groups")
    page.get_by_role("link", name="Label", exact=True).click()
    expect(page.locator("#learned")).to_be_visible(timeout=PATIENCE)
    save(page, "label", 540)
    page.get_by_role("link", name="Rows", exact=True).click()
    page.get_by_label("Status").select_option("novel")
    expect(page.locator(".found li").first).to_contain_text("nearest", timeout=PATIENCE)
    page.wait_for_selector("canvas[data-drawn]", timeout=PATIENCE)
    page.get_by_label("Status").select_option("")
    expect(page.get_by_text("Show all rows")).to_have_count(0)
    page.wait_for_selector("canvas[data-drawn]")
    save(page, "rows", 740)


def main() -> None:
    """Make the workspace, and open it."""
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        folder = str(Path(scratch, "demo"))
        subprocess.run([*COMMAND, "demo", "--workspace", folder], check=True)
        line = [*COMMAND, "review", folder, "--port", "0", "--no-browser"]
        with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as app:
            try:
                browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
                page = browser.new_page()
                page.goto(app.stdout.readline().strip())
                tour(page)
            finally:
                app.terminate()


if __name__ == "__main__":
    main()
