"""What scores a row for each class: the trees, and the distances and models beside them.

A bag's columns are standardised, and also ranked. Categories and missing values become indicators.
Many columns are projected on their leading principal components, and the length of what is left out
is one more coordinate.

To add a scorer, write a dataclass that follows `base.Scorer`, and list it in `ensemble.SCORERS`:

- Keep every number that it needs for scoring in a field, so that stored models do not change when
  you tune it.
- For matrix products and distances use `kernels`, not BLAS, so that equal rows tie exactly. NumPy's
  element-wise functions and reductions along a row are safe.
- List it in `builtin.STACKABLE` too, if it still works when `stacking` has joined the fields of
  many bags. A single row then meets all bags in one call, which is faster.
- Start with a strength near 1. Keep the scorer only if `benchmarks/field.py` then shows fewer wrong
  classes or more new rows caught.
"""
