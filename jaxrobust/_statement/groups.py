"""Groups of limits that share one risk, which is that any of them is broken."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from jaxrobust._statement.goals import Limit
from jaxrobust._statement.labels import fold
from jaxrobust._statement.measures import Chance
from jaxrobust._statement.skeleton import known
from jaxrobust._statement.term_measures import joint_groups

UNNAMED = "joint"


class Group(NamedTuple):
    """The limits whose chances have the same `joint`.

    Attributes:
        name: the user's name for it, or "joint" for the limits that are marked with True.
        places: where its limits stand among all the limits.
        outputs: the names of what they limit, each once.
        allowed_risk: the probability with which any of them may be broken.
    """

    name: str
    places: list[int]
    outputs: list[str]
    allowed_risk: float

    @property
    def label(self) -> str:
        """The name with its members, such as "collapse (drift or shear)"."""
        return f"{self.name} ({' or '.join(self.outputs)})"


def groups_of(limits: Sequence[Limit]) -> list[Group]:
    """Return the groups among some limits, in the order in which they first come."""
    groups = []
    for joint, places in joint_groups([limit.measure for limit in limits]).items():
        outputs = list(dict.fromkeys(limits[place].name for place in places))
        name = joint if isinstance(joint, str) else UNNAMED
        groups.append(Group(name, places, outputs, _allowed_risk(limits[places[0]])))
    return groups


def _allowed_risk(limit: Limit) -> float:
    return cast(Chance, limit.measure).probability


def check_groups(limits: Sequence[Limit]) -> None:
    """Refuse a group with several risks. A slip in a name would split a group, and give each part the whole risk."""
    spellings: dict[str, str] = {}
    groups = groups_of(limits)
    for group in groups:
        risks = known([_allowed_risk(limits[place]) for place in group.places])
        if (np.abs(np.diff(risks)) > 0).any():
            raise ValueError(
                f"the joint Chance constraints must all have the same probability within a group, but {group.label} "
                f"has {risks.tolist()}; for another risk name another group, as in joint='collapse'"
            )
        if fold(group.name) in spellings:
            raise ValueError(
                f"two groups of joint chances are called {spellings[fold(group.name)]!r} and {group.name!r}; "
                "spell them alike to make them one, or give them different names"
            )
        spellings[fold(group.name)] = group.name
    for group in groups:
        if len(group.places) == 1 and len(groups) > 1:
            logging.getLogger("jaxrobust").warning(
                "The group %r holds only the limit on %s, which so shares its risk with no other; check the name.",
                group.name,
                group.outputs[0],
            )
