"""Run an experiment, and write its table and figures."""

import re
from pathlib import Path

import pandas as pd

from csforest.errors import InputError
from csforest.experiments.catalogue import EXPERIMENTS
from csforest.experiments.runs import Line, Results, Runner, beside_the_paper, markdown
from csforest.findings import warn
from csforest.runtime.atomic import replacing
from csforest.runtime.progress import stage


def _runnable(lines: list[Line], runner: Runner, only: list[str] | None) -> list[Line]:
    """Keep the lines whose data can be had, and say what to supply for the others."""
    problems = {}
    lines = [line for line in lines if not only or line.data in only]
    for name in dict.fromkeys(line.data for line in lines):
        try:
            runner.load(name)
        except InputError as error:
            problems[name] = str(error)
    runnable = [line for line in lines if line.data not in problems]
    if not runnable:
        raise InputError(" ".join(problems.values()) or "--only leaves this experiment no data.")
    for problem in problems.values():
        warn(f"{problem} Its lines are left out.")
    return runnable


def reproduce(
    name: str, runner: Runner, folder: Path, repeats: int | None, only: list[str] | None = None
) -> pd.DataFrame:
    """Write `name.md` and any figures to `folder`, and return the table."""
    experiment = EXPERIMENTS[name]
    lines, seeds = _runnable(experiment.lines, runner, only), range(repeats or experiment.repeats)
    results: Results = {line: [] for line in lines}
    with stage(experiment.title, len(lines) * len(seeds)) as advance:
        for seed in seeds:
            for line in lines:
                results[line].append(runner.run(line, seed))
                advance()
    table = beside_the_paper(name, results, experiment.measures)
    page = f"# {experiment.title}\n\n{markdown(table)}"
    if experiment.figure:
        for data in dict.fromkeys(line.data for line in lines):
            figure = experiment.figure({k: runs for k, runs in results.items() if k.data == data})
            picture = f"{name}-{re.sub(r'[^a-z0-9]', '', data.lower())}.png"
            with replacing(folder / picture) as draft:
                figure.savefig(draft, format="png", dpi=90)
            page += f"\n![{data}]({picture})\n"
    with replacing(folder / f"{name}.md") as draft:
        draft.write_text(page, encoding="utf-8")
    return table
