"""A small workspace of made-up support tickets, in which two new topics turn up."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from csforest.estimators.csforest import CSForest
from csforest.workspace.space import Workspace


class Topic(NamedTuple):
    """A ticket has one phrase of each of these, which "|" separates."""

    things: str
    troubles: str
    wishes: str


_TOPICS = {
    "billing": Topic(
        "my invoice|the last bill|this month's charge|the receipt|my card payment|the yearly fee",
        "is too high|was charged twice|shows the wrong amount|has the wrong tax|lists a fee that I "
        "never agreed to|lacks my discount",
        "correct the bill|explain the charge|send a new invoice|pay back the difference|check the "
        "amount",
    ),
    "delivery": Topic(
        "my parcel|the package|our shipment|the courier|the delivery van|my second box",
        "has not arrived|is three days late|went to the wrong address|is stuck at the depot|never "
        "left the warehouse|cannot be tracked",
        "find the parcel|send the tracking link|deliver it tomorrow|call the courier|tell me when "
        "it will arrive",
    ),
    "login": Topic(
        "my password|the login page|my account|the reset link|my username|the security code",
        "is not accepted|has expired|locks me out|will not let me sign in|is blocked after three "
        "tries|logs me out at once",
        "reset my password|unlock the account|send a new code|help me log in|restore my access",
    ),
    "returns": Topic(
        "the jacket|this pair of boots|the shirt|the blue dress|the jumper|the coat",
        "is too small|does not fit|has the wrong colour|is a size too large|came with a torn seam|"
        "looks unlike the photo",
        "take it back|exchange it for another size|send a return label|swap it|tell me how to "
        "return it",
    ),
    "app crash": Topic(
        "the app|the phone app|the new update|the tablet version|the Android app|the latest app",
        "crashes on start|freezes every time|shows a black screen|closes by itself|drains my "
        "battery|hangs while loading",
        "fix this bug|release an update|tell me how to reinstall it|look at the crash log|undo the "
        "update",
    ),
    "gift card": Topic(
        "my gift card|the gift voucher|a birthday voucher|the Christmas gift card|the voucher",
        "has no balance left|cannot be redeemed|says it was already spent|shows zero credit",
        "restore the balance|redeem the voucher for me|issue another gift card|top up its credit",
    ),
    "scam": Topic(
        "a strange email|a suspicious text message|an odd email|a caller using your logo",
        "asks for my bank details|looks like phishing|claims that I won a prize|seems to be a scam",
        "confirm that it is fake|report this fraud|warn others of the scam|say if it is genuine",
    ),
}
_OPENINGS = "|||hello, |hi, |good morning, |sorry, but |once again "
_ASKING = "Please {}.|Could you {}?|Can someone {}?|I need you to {}.|Kindly {} today."
_TRAINING = 100, 100, 100, 100, 100, 0, 0
_BATCHES = {
    "January": (70, 90, 60, 80, 50, 0, 0),
    "February": (75, 65, 60, 70, 55, 18, 0),
    "March": (70, 55, 65, 50, 85, 46, 24),
}


def _ticket(topic: Topic, rng: np.random.Generator) -> str:
    opening, thing, trouble, wish, asking = (
        rng.choice(phrases.split("|")) for phrases in (_OPENINGS, *topic, _ASKING)
    )
    text = f"{opening}{thing} {trouble}. {asking.format(wish)}"
    return text[0].upper() + text[1:]


def made_up_tickets(sizes: tuple[int, ...], rng: np.random.Generator) -> pd.DataFrame:
    """Return a `text` and a `topic` for so many tickets of each topic, in random order."""
    topics = rng.permutation(np.repeat(list(_TOPICS), sizes)).tolist()
    return pd.DataFrame({"text": [_ticket(_TOPICS[own], rng) for own in topics], "topic": topics})


def demo_workspace(folder: Path, n_trees: int, seed: int, alpha: float) -> Workspace:
    """Make one with five known topics and three batches, of which no row has a label yet."""
    rng = np.random.default_rng(seed)
    train = made_up_tickets(_TRAINING, rng)
    model = CSForest(n_trees, random_state=seed)
    space = Workspace.create(folder, train[["text"]], train["topic"], model, alpha=alpha)
    for month, (name, sizes) in enumerate(_BATCHES.items(), start=1):
        rows = made_up_tickets(sizes, rng)[["text"]]
        rows.index = pd.Index([f"T-{month}{at:03}" for at in rows.index], name="ticket")
        space.add(rows, name)
    return space
