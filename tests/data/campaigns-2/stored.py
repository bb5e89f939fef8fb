"""Campaigns of format 2, with options, closed forms and a program. Run under the second release, this wrote them."""

import shutil
from pathlib import Path

import jaxrobust as rb

CASES = {"cruise": [1, 2], "gust": [3, 1]}
POINTS = [{"alloy": "steel", "case": "cruise"}, {"alloy": "brass", "case": "gust"}]


def wing(cases, alloys=("steel", "brass")):
    return rb.Problem(None, {"alloy": rb.Choice(alloys)}, {"case": rb.Scenarios(cases)}, objective=rb.Minimize("y"))


def tank(power=2):
    def volume(x):
        return x["radius"] ** power * x["height"]

    def slenderness(x):
        return x["height"] / x["radius"]

    return rb.Problem(
        None,
        {"radius": rb.Box(1, 3), "height": rb.Levels([2, 4, 8])},
        objective=rb.Maximize(volume),
        constraints=[rb.Limit(slenderness, lower=1, upper=3), rb.Limit("stress", upper=150)],
        cheap_constraints=lambda x: x["radius"] + x["height"] - 9,
    )


if __name__ == "__main__":
    from jaxrobust._cli import main

    here = Path(__file__).parent
    with rb.Campaign(wing(CASES), here / "wing.campaign", budget=20) as campaign:
        for point, stress in zip(POINTS, (80, 95), strict=True):
            campaign.tell(point, {"y": stress})
    with rb.Campaign(tank(), here / "tank.campaign", budget=20) as campaign:
        campaign.tell({"radius": 2, "height": 4}, {"stress": 90})
    main(["solve", str(here / "tie.toml"), "--no-figure"], standalone_mode=False)
    main(["verify", str(here / "tie.toml"), "--budget", "4"], standalone_mode=False)
    shutil.rmtree(here / "tie.campaign.calls")
    for lock in here.glob("*.lock"):
        lock.unlink()
