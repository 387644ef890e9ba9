from fractions import Fraction

import numpy as np


def equation_3(batch_scores, batch_out, own_scores, own_out, weights=None):
    """The paper's formula, one pair at a time, in exact arithmetic."""
    p_values, votes = [], [1] * len(own_scores) if weights is None else weights
    for scores, out in zip(batch_scores, batch_out, strict=True):
        beaten = compared = 0
        for other_scores, other_out, vote in zip(own_scores, own_out, votes, strict=True):
            trees = np.flatnonzero(out & other_out)
            if len(trees):
                compared += vote
                mean = Fraction(int(scores[trees].sum()), len(trees))
                beaten += vote * (mean >= Fraction(int(other_scores[trees].sum()), len(trees)))
        p_values.append((1 + beaten) / (1 + compared))
    return p_values
