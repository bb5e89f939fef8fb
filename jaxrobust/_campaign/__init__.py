"""Runs that are kept as they go, and the problem file that describes one."""

from jaxrobust._campaign import method_names
from jaxrobust._campaign.campaign import Campaign, Observer
from jaxrobust._campaign.problem_file import ProblemFile, campaign_path, load_problem, read_problem_file
from jaxrobust._campaign.store import Store
from jaxrobust._campaign.verifying import last_verification, verify_campaign
