"""Figures. Each function draws on the matplotlib axes `ax`, or on new ones, and returns the axes."""

from jaxrobust._report import convergence, curve, front, gap, limit_state, profile, regret, response

__all__ = ["convergence", "curve", "front", "gap", "limit_state", "profile", "regret", "response"]
