"""Every finding, with its check and its words. No check changes a p-value.

To add a finding, define a `FindingKind` and a function that yields `KIND(severity, evidence,
remedy)`. List the function in `checks.INPUT_CHECKS` if it takes the rows, or in
`checks.RESULT_CHECKS` if it takes the result. A frozen model runs only the second list on later
rows, but repeats any warning whose kind `outlasts_batch`.
"""
