import dataclasses
import doctest
import inspect
import re
import shlex
from operator import attrgetter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import csforest
from tests.helpers import cells, tickets, traffic
from tools import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_top_level_names():
    names = """ACRF ACRFShift ArtefactWarning BCOPS CRF CSForest CSForestWarning DC FrozenCSForest
        InputError Prediction SmallClassWarning Workspace load metrics predict_batch report
        sample"""
    assert sorted(csforest.__all__) == names.split()
    assert all(getattr(csforest, name).__name__.endswith(name) for name in csforest.__all__)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.findings("aligned", "encoder", "known_only", "learned", "new_classes")
@pytest.mark.findings("new_value", "recent")
@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or blocks(p, "console")], ids=lambda p: p.name
)
def test_the_examples_in_the_docs_run(page, run):
    """Python blocks and the `$ csforest` lines of console blocks run on small files."""
    known = ["web", "mail", "scan"]
    for seed, name in enumerate(["train", "later", "batch", "rows"]):
        rows = traffic(300, known + ["worm"] * (seed > 1), seed)
        rows.replace({"label": {"scan": "satan"}}).to_csv(f"{name}.csv", index=False)
    for seed, name in enumerate(["titles", "march", "april", "may"]):
        X, y = tickets([50] * (3 + (seed > 1)), np.random.default_rng(10 + seed))
        rows = pd.DataFrame({"ticket": [f"{name}{at}" for at in range(len(y))], "text": X})
        rows.assign(topic=y).to_csv(f"{name}.csv", index=False)
    Path("batch").mkdir()
    traffic(300, known, 9).to_parquet("batch/part.0.parquet")
    for seed, name in enumerate(["reference", "query", "other_lab"]):
        data = cells(3 + (seed > 0), range(60), seed)
        data.obs["leiden"] = np.arange(len(data)) % 4
        data.obs["cell_type"] = data.obs["type"]
        data.write_h5ad(f"{name}.h5ad")
    Path("parents.csv").write_text("B,lymphocyte\nT/NK,lymphocyte\n")
    namespace = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)
    for line in re.findall(r"^\$ csforest (.*)", "".join(blocks(page, "console")), re.M):
        outcome = run(*shlex.split(line, comments=True))
        assert outcome.status == 0, outcome.err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / (name or page.name)
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


@pytest.mark.findings("known_only")
def test_the_readme_shows_what_its_example_prints(capsys):
    """Another processor may round differently, which moves a count by a few rows."""
    exec(blocks(PAGES[0], "python")[0], {})
    printed, shown = capsys.readouterr().out, blocks(PAGES[0], "text")[0]
    assert re.findall("[a-z]+", printed) == re.findall("[a-z]+", shown)
    numbers = (np.array(re.findall(r"\d+(?:\.\d+)?", own), float) for own in (printed, shown))
    np.testing.assert_allclose(*numbers, rtol=0.02, atol=0.3)


def test_the_reference_pages_are_up_to_date():
    for path, text in reference.pages().items():
        assert path.read_text("utf-8") == text, "Run `make reference`."


def test_the_command_reference_names_every_option(run):
    page = (ROOT / "docs" / "command.md").read_text("utf-8")
    listed = run("--help").out
    commands = re.findall(r"^  (\w+)  ", listed, re.M)
    assert commands == re.findall(r"^## (\w+)$", page, re.M)
    assert "\nScore one batch:\n  predict " in listed and "..." not in listed.partition("\n")[2]
    for command in commands:
        options = set(re.findall(r"--[a-z-]+[a-z]", run(command, "--help").out)) - {"--help"}
        section = page.partition(f"\n## {command}\n")[2].partition("\n## ")[0]
        assert options
        assert {word for word in options if word not in section} == set()


@pytest.mark.parametrize("name", ["Prediction", "FrozenCSForest"])
def test_the_python_reference_names_every_member(name):
    own, page = getattr(csforest, name), (ROOT / "docs" / "python.md").read_text("utf-8")
    section = page.partition(f"\n### {name}\n")[2].partition("\n### ")[0]
    members = {*dir(own), *(field.name for field in dataclasses.fields(own))}
    listed = set(re.findall(r"^(?:\| `|#### \w+\.)(\w+)|\[`(\w+)`\]", section, re.M))
    assert {m for m in members if m[0] != "_"} <= {first or other for first, other in listed}


def test_every_kind_of_finding_is_explained():
    page = (ROOT / "docs" / "findings.md").read_text("utf-8")
    source = "".join(path.read_text("utf-8") for path in (ROOT / "src").rglob("*.py"))
    kinds = re.findall(r'FindingKind\(\s*"(\w+)"', source)
    assert kinds
    assert [kind for kind in kinds if f"`{kind}`" not in page] == []


def test_the_citation_has_this_version():
    assert f"\nversion: {csforest.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def public_functions():
    for module in (csforest, csforest.metrics, csforest.report):
        for own in (getattr(module, name) for name in module.__all__):
            members = inspect.getmembers(own) if inspect.isclass(own) else [(own.__name__, own)]
            for name, member in members:
                if (
                    inspect.isfunction(member)
                    and "csforest" in member.__module__
                    and name[0] != "_"
                ):
                    yield member
            if inspect.isclass(own) and hasattr(own, "get_params"):
                yield own


def test_the_docstrings_give_each_parameter_and_what_is_returned():
    for function in public_functions():
        text, signature = inspect.getdoc(function), inspect.signature(function)
        section = text.partition("Parameters\n----------\n")[2]
        headings = " ".join(
            line.partition(" :")[0] for line in section.splitlines() if line[:1] != " "
        )
        assert set(signature.parameters) - {"self"} <= set(re.findall(r"\w+", headings)), function
        assert signature.return_annotation is None or "Returns\n-------" in text, function


@pytest.mark.parametrize(
    "name", ["CSForest", "Prediction", "sample", "metrics.evaluate", "Workspace"]
)
def test_the_examples_in_the_docstrings_run(name):
    own, runner = attrgetter(name)(csforest), doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(own, name, globs=dict(vars(inspect.getmodule(own)))):
        runner.run(test)
    assert (runner.failures, runner.tries > 0) == (0, True)
