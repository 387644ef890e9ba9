"""`csforest score`."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from csforest.cli import options, transcript
from csforest.cli.terminal import say


def score(
    model: Annotated[Path, Argument(help="A file that `freeze` wrote.")],
    files: options.FileOptions,
    rows: Annotated[Path, Argument(help="Rows to score; standard input if not given.")] = Path("-"),
    output: options.Output = None,
    ids: options.Ids = None,
    alpha: options.Alpha = 0.05,
    jobs: options.Jobs = -1,
) -> None:
    """Score rows as they arrive, each on its own, with a frozen model."""
    from csforest.cli.inputs import reading_from
    from csforest.conformal.levels import check_level
    from csforest.io.output.results import result_table
    from csforest.io.output.writing import check_output, write_pieces
    from csforest.io.recipe import Recipe
    from csforest.io.streaming import stream_grids
    from csforest.methods.frozen.model import load
    from csforest.methods.parameters import check_jobs
    from csforest.runtime.progress import showing
    from csforest.runtime.text import counted

    check_level(alpha, "--alpha")
    check_jobs(jobs)
    check_output(output, [model, rows])
    frozen, reading = load(model), reading_from(files)
    frozen.n_jobs = jobs
    # A piece of a stream is no sample of it, so its mix of rows shows nothing.
    transcript.current.ignored = frozenset({"drift", "label_shift", "unexplained"})
    recipe = Recipe.for_model(frozen, reading, ids or [])
    names = list(frozen.columns_)
    keyed = bool(ids) or frozen.metadata.get("table", {}).get("keyed", True)
    counts: Counter[str] = Counter()

    def results() -> Iterator[Any]:
        for grid in map(
            recipe.named,
            stream_grids(rows, recipe.reading, list(recipe.features), [recipe.label, *recipe.ids]),
        ):
            for name in ids or []:
                grid.require(name, "--id")
            frame = recipe.frame(grid, names)
            group = recipe.group if recipe.group in frame else None
            result = frozen.predict_batch(frame, alpha, group)
            carried, first = recipe.id_columns(grid), counts.total() + 1
            yield result_table(carried, result, first_row=first, group_column=group, keyed=keyed)
            counts.update(result.counts())

    with showing(bars=False):
        write_pieces(results(), output)
    say(", ".join([counted(counts.total(), "row"), *(f"{n:,} {s}" for s, n in counts.items())]))
