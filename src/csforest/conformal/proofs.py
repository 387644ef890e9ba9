"""What is proved of each way to calibrate. Each method names its own, and its results carry it."""

from typing import NamedTuple


class Proof(NamedTuple):
    """The bounds that hold if the labelled rows and the batch's known rows are exchangeable."""

    factor: int  # at most this many times alpha of the rows are missed
    bounds_discoveries: bool = False  # whether the false discovery rate is controlled too
    lacking: str | None = None  # why nothing is proved after all


JACKKNIFE = Proof(2)
ONE_SPLIT = Proof(1, bounds_discoveries=True)  # all rows are ranked among the same held-out rows
HELD_OUT = Proof(1)
ESTIMATED_WEIGHTS = Proof(1, lacking="the weights of the rows are estimated")
ALIGNED_FILES = Proof(2, lacking="the two files were aligned")
