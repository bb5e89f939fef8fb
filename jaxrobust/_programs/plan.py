"""What a program is compiled for."""

from __future__ import annotations

from typing import Any, NamedTuple

from jaxrobust._statement import Method, Task, foreign_parts, split


class Plan(NamedTuple):
    problem: Task
    method: Method
    budget: int
    earlier: int

    @property
    def capacities(self) -> tuple[int, ...]:
        """Earlier data are counted in blocks, so that a few more of them need no new compilation."""
        return self.method.capacities(self.problem.most_calls(self.budget) + -(-self.earlier // 16) * 16)

    def capacity(self, rows: int) -> int:
        """The smallest buffer size that holds `rows` evaluations."""
        return next((size for size in self.capacities if size >= rows), self.capacities[-1])


def is_open(method: Any) -> bool:
    """Whether a method takes traced numbers, as the package's own do."""
    parts = foreign_parts(split(method, lift=False)[0])
    return not any(issubclass(part if isinstance(part, type) else type(part), Method) for part in parts)
