"""Probability trees on binned features. This package knows nothing of p-values.

Why it is fast:

- Features are one-byte codes, and a bootstrap is a whole-number weight on each row.
- A split search puts one feature in each lane of a vector, and two classes in the halves of each
  count. Large nodes use histograms; small ones compare their rows pairwise. A feature that was
  constant in an ancestor is skipped.
- With more than 256 numeric features, they get one random order, and one read brings a band of 16.
  The best of two or more bands is chosen on 15 cuts each, and then gets its best cut of all.
- Many rows go down a small tree together, as sets of bits.
- The vectors are LLVM's generic ones, with no instruction of any one processor.
- Each tree has its own seeds, so threads and clusters only change the order of the work.
"""
