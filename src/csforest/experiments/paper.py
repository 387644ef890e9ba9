"""The figures that Han, Xu and Guan report, as (mean, standard deviation)."""

from csforest.methods.catalogue import PAPER_METHODS

Figure = tuple[float, float | None]

# In the order of PAPER_METHODS: type I, its sd, type II, its sd.
_TABLES = {
    ("MNIST", "outliers"): """.049 .006 .091 .008  .048 .004 .237 .019  .049 .008 .890 .021
                              .048 .007 .338 .035  .046 .006 .430 .003  .046 .006 .432 .009""",
    ("MNIST", "shift"): """.048 .016 .291 .038  .042 .007 .556 .040  .046 .016 .968 .022
                           .046 .018 .428 .082  .025 .011 .884 .012  .055 .013 .828 .015""",
    ("CIFAR-10", "outliers"): """.051 .008 .000 .000  .049 .006 .001 .000  .046 .007 .048 .091
                                 .049 .008 .003 .000  .003 .001 .402 .001  .003 .001 .069 .003""",
    ("CIFAR-10", "shift"): """.049 .013 .009 .035  .042 .009 .029 .006  .039 .010 .071 .115
                              .047 .015 .000 .000  .040 .009 .221 .023  .046 .007 .230 .035""",
    ("Fashion-MNIST", "outliers"): """.050 .005 .266 .018  .050 .007 .381 .020  .051 .007 .666 .033
        .051 .006 .514 .021  .051 .006 .537 .013  .046 .005 .481 .019""",
    ("Fashion-MNIST", "shift"): """.038 .009 .311 .040  .038 .009 .311 .040  .038 .013 .584 .066
        .038 .014 .804 .080  .054 .009 .835 .020  .072 .021 .814 .039""",
    ("KDD", "outliers"): """.048 .013 .0001 .000  .047 .014 .0006 .000  .049 .010 .261 .049
                            .030 .004 .467 .104  .000 .000 .857 .000  .001 .001 .019 .004""",
    ("X-ray", "outliers"): """.056 .003 .566 .002  .059 .005 .576 .004  .062 .010 .728 .013
                              .039 .033 .793 .178  .067 .046 .922 .005  .039 .049 .885 .057""",
}

RANDOMIZED_METHODS = ("ACRF-randomized", "ACRFShift-randomized", "ACRF", "ACRFShift")
_RANDOMIZED = {
    ("MNIST", "outliers"): """.049 .007 .702 .017  .053 .007 .681 .014
                              .047 .006 .431 .003  .036 .009 .439 .009""",
    ("MNIST", "shift"): """.025 .007 .884 .014  .055 .013 .828 .015
                           .171 .024 .313 .067  .080 .026 .630 .127""",
}

# For each w: type I, inlier type II and outlier type II, each with its sd. From 2 up all are equal.
WEIGHTS = ("0", "LOG", "1", "1.5", "2", "5", "10", "100")
_SWEEP = {
    "MNIST": """.057 .018 .251 .033 .314 .068  .053 .016 .224 .031 .315 .061
        .058 .014 .119 .018 .346 .065  .055 .016 .106 .014 .349 .068
        .056 .018 .099 .016 .373 .072""",
    "CIFAR-10": """.045 .015 .001 .001 .000 .000  .043 .016 .000 .001 .000 .000
        .043 .016 .000 .001 .000 .000  .043 .014 .000 .001 .000 .000
        .043 .016 .000 .001 .000 .000""",
    "Fashion-MNIST": """.049 .011 .421 .001 .406 .045  .048 .012 .391 .047 .399 .043
        .046 .012 .287 .028 .403 .037  .047 .010 .272 .029 .408 .038
        .048 .012 .262 .032 .410 .034""",
}

_FIVE_ROWS: dict[str, Figure] = {"type_ii_inlier": (0.42, None), "type_ii_outlier": (0.60, None)}


def _row(table: str, at: int, measures: tuple[str, ...]) -> dict[str, Figure]:
    numbers = [float(word) for word in table.split()][2 * len(measures) * at :]
    return {name: (numbers[2 * i], numbers[2 * i + 1]) for i, name in enumerate(measures)}


def reported(experiment: str, data: str, setting: str, method: str) -> dict[str, Figure]:
    """Return what the paper reports for one line of an experiment, by measure."""
    errors = ("type_i", "type_ii")
    if experiment in ("table1", "intrusion", "xray"):
        return _row(_TABLES[data, setting], PAPER_METHODS.index(method), errors)
    if experiment == "randomized":
        return _row(_RANDOMIZED[data, setting], RANDOMIZED_METHODS.index(method), errors)
    if experiment == "w":
        at = min(WEIGHTS.index(method.rpartition("=")[2]), WEIGHTS.index("2"))
        return _row(_SWEEP[data], at, ("type_i", "type_ii_inlier", "type_ii_outlier"))
    if experiment == "five-rows" and method == "CSForest w=1":
        return _FIVE_ROWS
    return {}
