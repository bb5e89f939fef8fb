"""Runs that are kept on disk as they go.

`store` holds what happened, in terms that no edit changes. `opening` compares the stored problem with the given one,
`record` reads the store in the terms of that problem, and `replay` brings a method up to date with the record.
"""

from jaxrobust._campaign.campaign import Campaign
from jaxrobust._campaign.record import Record
from jaxrobust._campaign.sessions import Contributor, Observer, Session, stored_budget
from jaxrobust._campaign.verifying import last_verification, verify_campaign
