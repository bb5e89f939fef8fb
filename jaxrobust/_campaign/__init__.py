"""Runs that are kept on disk as they go."""

from jaxrobust._campaign.campaign import Campaign, Observer
from jaxrobust._campaign.store import Store
from jaxrobust._campaign.verifying import last_verification, verify_campaign
