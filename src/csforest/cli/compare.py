"""`csforest compare`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from csforest.cli import options, transcript
from csforest.cli.terminal import say, show_finding, show_frame
from csforest.errors import InputError


def compare(
    train: options.Train,
    training: options.TrainingOptions,
    files: options.FileOptions,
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
    method: Annotated[
        list[str] | None, Option(metavar="M", help="Only these methods. Repeatable.")
    ] = None,
    repeats: Annotated[
        int | None, Option(min=1, metavar="N", help="Default: 1 with TEST, 5 without.")
    ] = None,
    output: options.Output = None,
    report: options.Report = None,
    alpha: options.Alpha = 0.05,
    trees: options.Trees = None,
    seed: options.Seed = 0,
    jobs: options.Jobs = -1,
) -> None:
    """Measure the methods on your labelled rows, with or without classes held out."""
    from csforest.cli import inputs
    from csforest.cli.summary import say_written
    from csforest.conformal.pools import check_level
    from csforest.estimators.catalogue import (
        COMPARED_METHODS,
        DESCRIPTIONS,
        make_method,
        method_name,
    )
    from csforest.experiments import comparison
    from csforest.findings import worst_first
    from csforest.io.output.writing import check_output, write_table
    from csforest.io.values.spellings import find_classes
    from csforest.runtime.atomic import check_writable
    from csforest.runtime.progress import showing

    if hold_out and hold_out_each:
        raise InputError("Pass either --hold-out or --hold-out-each, not both.")
    paths, used = inputs.paths_of(training, train, test)
    check_level(alpha, "--alpha")
    check_output(output, used)
    check_writable(report, [*used, output])
    models = {
        method_name(m): make_method(m, trees, n_jobs=jobs, encoder=training.encoder)
        for m in method or COMPARED_METHODS
    }
    transcript.current.is_holding = True
    tables = inputs.read(paths, training, files)
    known, *tested = map(inputs.labelled, tables)
    group = tables[0].group or tables[-1].group
    classes = sorted(set(inputs.chosen_classes(known, training).y), key=str)
    unseen = find_classes(hold_out or [], known.y, "--hold-out")
    hidden = [[label] for label in classes] if hold_out_each else [unseen]
    scenarios = comparison.scenarios(known, tested[0] if test else None, classes, hidden, group)
    seeds = range(seed, seed + (repeats or (1 if test else 5)))
    with showing():
        halved = None if test else known
        rates, found = comparison.compare(scenarios, models, seeds, alpha, group, halved)
    kinds = {finding.kind for finding in found} - {"identifier"} | {"drift", "unexplained"}
    found = worst_first([*found, *(f for f in transcript.current.release() if f.kind not in kinds)])
    for finding in found:
        show_finding(finding)
    table = comparison.comparison_table(rates)
    show_frame(table, sys.stdout)
    say(
        f"alpha = {alpha:g}; mean ± sd of {len(seeds)} repeats."
        if seeds[1:]
        else f"alpha = {alpha:g}"
    )
    say("Type I: the true class is missed. Type II: a wrong class is in the set. Lower is better.")
    say('"Type II new" is the share of rows of unseen classes that were not caught.')
    for name in models:
        say(f"  {name}: {DESCRIPTIONS[name]}")
    if group:
        say(f"Rows with one value of {group!r} belong together. Only CSForest allows for that.")
    if output:
        write_table(table, output)
    if report:
        from csforest.report.page import write_comparison

        write_comparison(rates, table, report, alpha, found, transcript.current.command)
    say_written(table=output, report=report)
