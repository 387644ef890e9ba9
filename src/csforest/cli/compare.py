"""`csforest compare`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from csforest.cli import options
from csforest.cli.terminal import say, show_finding, show_frame
from csforest.cli.transcript import Transcript
from csforest.errors import InputError


def compare(
    transcript: Transcript,
    train: options.Train,
    training: options.TrainingOptions,
    files: options.FileOptions,
    forest: options.ForestOptions,
    test: Annotated[
        Path | None, Argument(help="Labelled rows to test on; without it, TRAIN is split in two.")
    ] = None,
    hold_out: Annotated[
        list[str] | None,
        Option(metavar="CLASS", help="Keep this class out of training. Repeatable."),
    ] = None,
    hold_out_each: Annotated[
        bool, Option("--hold-out-each", help="Hold out each class in turn.")
    ] = False,
    split_by: Annotated[
        str | None,
        Option(metavar="COLUMN", help="Train on earlier times or other sites; test on the rest."),
    ] = None,
    method: Annotated[
        list[str] | None, Option(metavar="M", help="Only these methods. Repeatable.")
    ] = None,
    repeats: Annotated[
        int | None,
        Option(min=1, metavar="N", help="Default: 5 random halvings, or each other split once."),
    ] = None,
    output: options.Output = None,
    report: options.Report = None,
    alpha: options.Alpha = 0.05,
    max_error: options.MaxError = None,
) -> None:
    """Measure the methods on your labelled rows, with or without classes held out.

    The rows are split in two at random, unless you give TEST or --split-by. With a column of times
    or numbers, --split-by trains on the earlier half, and `--split-by row` goes by the order of the
    file. With a column of names, it tests on each site in turn, or on a fifth of them at a time if
    there are more than five. If sites are numbered, add --text COLUMN.

    Each method is given those options of `predict` that apply to it. --calibrate-on and --learn
    need TEST, and apply to csforest alone.
    """
    from dataclasses import replace
    from functools import partial

    from csforest.cli import inputs
    from csforest.cli.comparing import methods_from, splits_from, times_in
    from csforest.cli.summary import say_written
    from csforest.conformal.pools import check_levels
    from csforest.decisions.summary import DEFAULT_MAX_ERROR
    from csforest.estimators.catalogue import described
    from csforest.experiments import comparison
    from csforest.experiments.order import on_order
    from csforest.findings import worst_first
    from csforest.io.output.writing import check_output, write_table
    from csforest.io.tables import read_tables
    from csforest.io.values.spellings import find_classes
    from csforest.runtime.atomic import check_writable
    from csforest.runtime.parallel import connected
    from csforest.runtime.progress import showing
    from csforest.workflows.sheets import read_with_sheets

    if hold_out and hold_out_each:
        raise InputError("Pass either --hold-out or --hold-out-each, not both.")
    if forest.within:
        raise InputError(
            "`compare` does not take --within. Give `predict --within` a batch with its true "
            "labels, and it shows the coverage within each subgroup."
        )
    if test and split_by:
        raise InputError("Pass either TEST or --split-by, not both.")
    if (forest.calibrate_on or forest.learn) and not test:
        raise InputError(
            "--calibrate-on and --learn bring rows of a later period. Give labelled rows of that "
            "period as TEST too."
        )
    used = inputs.inputs_of(training, forest, train, test)
    check_levels(alpha=alpha, max_error=max_error)
    check_output(output, used)
    check_writable(report, [*used, output])
    models = methods_from(method, forest, training.encoder)
    transcript.is_holding = True
    roles = replace(inputs.columns_from(training), split=split_by)
    reading = inputs.reading_from(files, training)
    paths = [train, test] if test else [train]
    tables, sheets = read_with_sheets(
        paths, forest.learn or [], forest.calibrate_on, roles, reading, read_tables
    )
    known, *tested = map(inputs.labelled, tables)
    splits = splits_from(tables[0], split_by, reading) if split_by else None
    group = tables[0].group or tables[-1].group
    classes = sorted(set(inputs.chosen_classes(known, training).y), key=str)
    unseen = find_classes(hold_out or [], known.y, "--hold-out")
    hidden = [[label] for label in classes] if hold_out_each else [unseen]
    given = splits.tested if splits else ()
    scenarios = comparison.scenarios(known, next(iter(tested), None), classes, hidden, group, given)
    seeds = range(forest.seed, forest.seed + (repeats or len(given) or (1 if test else 5)))
    level = max_error or DEFAULT_MAX_ERROR
    with connected(forest.scheduler), showing():
        halved = None if test or splits else known
        prepare = partial(inputs.with_sheets, sheets=sheets, forest=forest)
        rates, decided, found = comparison.compare(
            scenarios, models, seeds, alpha, level, group, halved, prepare
        )
    found += comparison.on_misses(rates, alpha)
    if not (test or splits or group):
        found += on_order(known, times_in(tables[0], reading))
    kinds = {finding.kind for finding in found} - {"identifier"} | {"drift", "unexplained"}
    found = worst_first([*found, *(f for f in transcript.release() if f.kind not in kinds)])
    for finding in found:
        show_finding(finding)
    table = comparison.comparison_table(rates)
    show_frame(table, sys.stdout)
    say(
        f"alpha = {alpha:g}; mean ± sd of {len(seeds)} repeats."
        if seeds[1:]
        else f"alpha = {alpha:g}"
    )
    if splits:
        say(
            splits.description
            + f" --repeats left out {len(given) - len(seeds)} of these runs."
            * (len(seeds) < len(given))
        )
    if forest.calibrate_on or forest.learn:
        say("Only CSForest uses the rows of --calibrate-on and --learn.")
    say("Type I: the true class is missed. Type II: a wrong class is in the set. Lower is better.")
    say('"Type II new" is the share of rows of unseen classes that were not caught.')
    methods = {name: described(name, model) for name, model in models.items()}
    for name, what in methods.items():
        say(f"  {name}: {what}")
    if group:
        say(f"Rows with one value of {group!r} belong together. Only CSForest allows for that.")
    say()
    say(
        f"Decisions at --max-error {level:g}. A row of a new class counts as wrong. The plain "
        "classifier is a random forest that accepts by the same rule."
    )
    decisions = comparison.decisions_table(decided)
    show_frame(decisions, sys.stdout if max_error else sys.stderr)
    if output:
        write_table(table.merge(decisions, "right") if max_error else table, output)
    if report:
        from csforest.report.page import write_comparison

        write_comparison(
            rates, table, report, alpha, found, transcript.command, methods, (level, decisions)
        )
    say_written(table=output, report=report)
