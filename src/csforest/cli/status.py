"""The commands that read a workspace: `status` and `export`."""

import math
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from csforest.cli import options
from csforest.cli.terminal import next_step, say, show_table
from csforest.errors import InputError
from csforest.runtime.text import percent, visible

_MOST_LINES = 12  # of each table


def _show(header: list[str], lines: list[list[str]], what: str) -> None:
    if lines:
        say(stream=sys.stdout)
        show_table(header, lines[-_MOST_LINES:], sys.stdout)
    if len(lines) > _MOST_LINES:
        say(f"These are {_MOST_LINES} of {len(lines):,} {what}; --json has all.", sys.stdout)


def _batch_line(own: dict[str, Any]) -> list[str]:
    error = f"{round(own['error'] * own['checked'])} of {own['checked']}" if own["checked"] else "-"
    return [
        visible(own["batch"], 30),
        f"{own['rows']:,}",
        "yes" if own["reliable"] else "NO",
        percent(own["flagged"]),
        percent(own["accepted"]),
        f"{own['labelled']:,}",
        error,
    ]


def _class_line(own: dict[str, Any], shares: dict[Any, float]) -> list[str]:
    needed, share = own["labels_needed"], shares.get(own["class"])
    return [
        visible(own["class"], 30),
        "-" if share is None else percent(share),
        f"{own['labelled']:,}",
        own["threshold"],
        "" if not needed else "?" if math.isnan(needed) else f"{needed:,.0f}",
    ]


def _group_line(own: dict[str, Any]) -> list[str]:
    labels = "junk" if own["dismissed"] else ", ".join(map(str, own["labels"]))
    return [
        f"{own['number']}: {visible(own['name'], 40)}",
        visible(own["first_seen"], 20),
        " ".join(map(str, own["sizes"][-6:])),
        own["trend"],
        visible(labels, 30),
    ]


def _show_status(found: dict[str, Any]) -> None:
    if latest := found["latest"]:
        say(f"{latest['batch']}: {latest['verdict']}", sys.stdout)
        if not latest["knows_all_labels"]:
            say("That was before the last labels. `csforest export` scores it again.", sys.stdout)
    else:
        say("The workspace has no batch yet. Add one with `csforest add`.", sys.stdout)
    header = ["batch", "rows", "reliable", "flagged", "accepted", "labelled", "checked: wrong"]
    _show(header, list(map(_batch_line, found["batches"])), "batches")
    if latest:
        say("Each batch is shown as it was when it was added, before its labels.", sys.stdout)
    shares = found["batches"][-1]["classes"] if latest else {}
    header = ["class", "latest share", "labelled", "threshold", "labels needed"]
    _show(header, [_class_line(own, shares) for own in found["classes"]], "classes")
    header = ["group", "first seen", "rows since", "trend", "labels"]
    _show(header, list(map(_group_line, found["groups"])), "groups")
    say(stream=sys.stdout)
    say(found["promise"], sys.stdout)


def status(
    folder: options.Folder,
    as_json: Annotated[bool, Option("--json", help="Print it as JSON, for scripts.")] = False,
    report: Annotated[
        Path | None, Option(metavar="PAGE.html", help="Also write a page of trends.")
    ] = None,
) -> None:
    """Show a workspace's batches, classes and groups, and the promise in force."""
    from csforest.cli import summary
    from csforest.runtime.atomic import check_writable
    from csforest.workflows.batches import own_paths
    from csforest.workspace.space import Workspace
    from csforest.workspace.status import status_of

    space = Workspace(folder)
    check_writable(report, own_paths(folder))
    found = status_of(space)
    if as_json:
        print(summary.as_json(found))
    else:
        _show_status(found)
    if report:
        from csforest.report.trends import write_trends

        write_trends(space, report)
        summary.say_written(report=report)


def export(
    folder: options.Folder,
    batch: options.BatchName = None,
    output: options.Output = None,
    max_error: Annotated[
        float | None,
        Option(metavar="E", help="Accept rows at this error, and not at the workspace's own."),
    ] = None,
    delivered: Annotated[
        bool, Option("--delivered", help="Write the results as they were when the batch was added.")
    ] = False,
    to_label: Annotated[
        int | None,
        Option(min=1, metavar="N", help="Write a sheet of N rows to label, and no results."),
    ] = None,
) -> None:
    """Write a batch's results, with all labels so far; or a sheet of its rows to label."""
    from csforest.cli.summary import say_written
    from csforest.cli.terminal import show_finding
    from csforest.conformal.pools import check_levels
    from csforest.io.output.writing import check_output, write_table
    from csforest.runtime.progress import showing
    from csforest.runtime.text import counted
    from csforest.workflows.batches import delivered_results, own_paths, results_of
    from csforest.workflows.labelling import IS_JUNK, LABEL, check_spent, write_sheet
    from csforest.workspace.space import Workspace

    if (max_error is not None) + delivered + (to_label is not None) > 1:
        raise InputError("Give only one of --max-error, --delivered and --to-label.")
    check_levels(max_error=max_error)
    space = Workspace(folder)
    check_output(output, own_paths(folder))
    own = space[batch or -1]
    if to_label:
        n_rows = write_sheet(space, own, to_label, output)
        say(f"Wrote {counted(n_rows, 'row')} of {own.name!r} to {output or 'standard output'}.")
        words = (
            f"Fill in the column {LABEL} from the top, skipping none; a new name starts a class. "
            f"For a row of no class, put x under {IS_JUNK}. Then run:"
        )
        next_step(words, "label", folder, output or "SHEET")
        return
    check_spent(space, output, only_sheets=True)
    with showing():
        table = delivered_results(own) if delivered else results_of(own, max_error)
        write_table(table, output)
    if not delivered:
        say(own.result.verdict)
        for finding in own.result.all_findings():
            if finding.severity != "note":
                show_finding(finding)
        n_accepted = int(table["accepted"].sum())
        say(f"{n_accepted:,} of {len(table):,} rows are accepted, with any that you labelled.")
    say_written(results=output)
