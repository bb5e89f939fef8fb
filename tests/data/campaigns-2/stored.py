"""Two campaigns of format 2: one with options, and one of a program. Run under the second release, this wrote them."""

import shutil
from pathlib import Path

import jaxrobust as rb

CASES = {"cruise": [1, 2], "gust": [3, 1]}
POINTS = [{"alloy": "steel", "case": "cruise"}, {"alloy": "brass", "case": "gust"}]


def wing(cases, alloys=("steel", "brass")):
    return rb.Problem(None, {"alloy": rb.Choice(alloys)}, {"case": rb.Scenarios(cases)}, objective=rb.Minimize("y"))


if __name__ == "__main__":
    from jaxrobust._cli import main

    here = Path(__file__).parent
    with rb.Campaign(wing(CASES), here / "wing.campaign", budget=20) as campaign:
        for point, stress in zip(POINTS, (80, 95), strict=True):
            campaign.tell(point, {"y": stress})
    main(["solve", str(here / "tie.toml"), "--no-figure"], standalone_mode=False)
    main(["verify", str(here / "tie.toml"), "--budget", "4"], standalone_mode=False)
    shutil.rmtree(here / "tie.campaign.calls")
    for lock in here.glob("*.lock"):
        lock.unlink()
