import doctest
import inspect
import re
import shlex
from operator import attrgetter
from pathlib import Path

import pytest

import csforest
from tests.helpers import cells, traffic

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_top_level_names():
    names = """ACRF ACRFShift ArtefactWarning BCOPS CRF CSForest CSForestWarning DC FrozenCSForest
        InputError Prediction SmallClassWarning load metrics predict_batch report sample"""
    assert sorted(csforest.__all__) == names.split()
    assert all(getattr(csforest, name).__name__.endswith(name) for name in csforest.__all__)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or blocks(p, "console")], ids=lambda p: p.name
)
def test_the_examples_in_the_docs_run(page, run):
    """Python blocks and the `$ csforest` lines of console blocks run on small files."""
    known = ["web", "mail", "scan"]
    for seed, name in enumerate(["train", "recent", "batch", "rows"]):
        traffic(300, known + ["worm"] * (seed > 1), seed).to_csv(f"{name}.csv", index=False)
    Path("batch").mkdir()
    traffic(300, known, 9).to_parquet("batch/part.0.parquet")
    for seed, name in enumerate(["reference", "query"]):
        data = cells(3 + seed, range(60), seed)
        data.obs["cell_type"], data.layers["lognorm"] = data.obs["type"], data.layers["log"]
        data.write_h5ad(f"{name}.h5ad")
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


def test_the_command_reference_names_every_option(run):
    reference = (ROOT / "docs" / "command.md").read_text("utf-8")
    for command in re.findall(r"^  (\w+)  ", run("--help").out.partition("Commands:")[2], re.M):
        options = set(re.findall(r"--[a-z-]+[a-z]", run(command, "--help").out)) - {"--help"}
        assert {word for word in (command, *options) if word not in reference} == set()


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


@pytest.mark.parametrize("name", ["CSForest", "Prediction", "sample", "metrics.evaluate"])
def test_the_examples_in_the_docstrings_run(name):
    own, runner = attrgetter(name)(csforest), doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(own, name, globs=dict(vars(inspect.getmodule(own)))):
        runner.run(test)
    assert (runner.failures, runner.tries > 0) == (0, True)
