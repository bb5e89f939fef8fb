"""What is learnt of a design after the search: its verification, and the differentiable optimum."""

from jaxrobust._analysis.arguments import design_vector
from jaxrobust._analysis.auditing import Audit, Finding, audit
from jaxrobust._analysis.differentiable import optimum
from jaxrobust._analysis.goals import broken_closed_forms
from jaxrobust._analysis.group_risks import GroupCheck
from jaxrobust._analysis.verification import Check, Verification, checks_of, group_checks_of, verify
