"""`csforest demo`."""

import sys

from csforest.cli import options, transcript
from csforest.cli.terminal import say, show_table


def demo(
    report: options.Report = None,
    alpha: options.Alpha = 0.05,
    trees: options.Trees = None,
    seed: options.Seed = 0,
) -> None:
    """Train on the handwritten digits 0 to 6, and catch 7, 8 and 9. Needs no download."""
    from csforest.cli.summary import Summary, say_written
    from csforest.conformal.levels import check_level
    from csforest.experiments.protocols import held_out_digits
    from csforest.methods.csforest import CSForest
    from csforest.metrics import per_class
    from csforest.runtime.atomic import check_writable
    from csforest.runtime.text import percent

    check_level(alpha, "--alpha")
    check_writable(report)
    transcript.current.is_holding = True
    train, batch = held_out_digits(seed)
    say("Training on the digits 0 to 6. The batch also holds 7, 8 and 9.", sys.stdout)
    model = CSForest(trees or 3000, random_state=seed, verbose=True).fit(*train)
    result = model.predict_batch(batch.X, alpha)
    rows = [
        (
            f"{row.Index} ({'known' if row.known else 'never seen'})",
            row.rows,
            percent(1 - row.type_i) if row.known else "-",
            percent(row.empty),
        )
        for row in per_class(batch.y, result).itertuples()
    ]
    show_table(["digit", "rows", "right class in set", "flagged novel"], rows, sys.stdout)
    say()
    Summary.of(result, batch.y).show()
    if report:
        from csforest.report import write_report

        command = transcript.current.command
        write_report(result, report, model=model, X=batch.X, y_true=batch.y, command=command)
        say_written(report=report)
