"""Draw the picture on the manual's page of ideas, from a real run on made-up points.

Usage: python tools/ideas_figure.py
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from csforest import CSForest

CENTRES = np.array([[0, 0], [2.6, 0], [4.5, 5.5]])
ANSWERS = {
    "A": ("set {A}", "#0072b2", "o"),
    "B": ("set {B}", "#e69f00", "s"),
    "A|B": ("set {A, B}", "#777777", "D"),
    "": ("empty set: flagged", "#c0143c", "x"),
}


def main() -> None:
    """Write `docs/figures/ideas.png`."""
    rng = np.random.default_rng(0)
    known, truth = np.repeat([0, 1], 150), np.repeat([0, 1, 2], [70, 110, 30])
    train, batch = (CENTRES[own] + rng.normal(size=(len(own), 2)) for own in (known, truth))
    labels = np.array(["A", "B"])[known]
    answers = CSForest(random_state=0).fit(train, labels).predict_batch(batch).to_frame()["labels"]
    figure, axes = plt.subplots(1, 2, figsize=(7.2, 3), sharex=True, sharey=True)
    for answer, (name, colour, marker) in ANSWERS.items():
        style = {"s": 14, "color": colour, "marker": marker, "alpha": 0.8}
        if answer in labels:
            axes[0].scatter(*train[labels == answer].T, label=f"class {answer}", **style)
        axes[1].scatter(*batch[answers == answer].T, label=name, **style)
    for ax, title in zip(axes, ["Labelled rows", "The batch, with csforest's sets"], strict=True):
        ax.set(title=title, xticks=[], yticks=[])
        ax.legend(loc="upper left", frameon=False, fontsize=9, handletextpad=0.1)
    figure.tight_layout()
    figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "ideas.png", dpi=110)


if __name__ == "__main__":
    main()
