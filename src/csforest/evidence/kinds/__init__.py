"""The kinds of member, one to a file. Model files refer to them by these names."""

from csforest.evidence.kinds import crowding, discriminant, ellipsoid, linear, nearest, relevant
from csforest.evidence.member import Manner, Member

KINDS: dict[str, tuple[type[Member], Manner]] = {
    "nearest": (nearest.Nearest, nearest.MANNER),
    "discriminant": (discriminant.Discriminant, discriminant.MANNER),
    "relevant": (relevant.Relevant, relevant.MANNER),
    "ellipsoid": (ellipsoid.Ellipsoid, ellipsoid.MANNER),
    "linear": (linear.Linear, linear.MANNER),
    "crowding": (crowding.Crowding, crowding.MANNER),
}
