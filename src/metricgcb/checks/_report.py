"""What a check returns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from .._printing import PrintsAsTable, labelled


@dataclass(frozen=True, eq=False, repr=False)
class Counterexample:
    """The arguments at which a law fails. Each is also an attribute, such as ``witness.x``.

    Attributes
    ----------
    law : str
        The name of the law.
    statement : str
        The law as a formula in the names of the arguments.
    arguments : mapping of str to ndarray or float
        The points and fractions.
    value : float
        By how much the law fails there. It is infinite where that has no size: a geodesic leaves
        the space or the region, or a distance is not finite.
    noise : float
        How much of that rounding could explain.
    """

    law: str
    statement: str
    arguments: Mapping[str, Any]
    value: float
    noise: float
    _measure: Callable[..., float] = field(kw_only=True)

    def replay(self) -> float:
        """Measure the violation afresh at the same arguments."""
        return self._measure(**self.arguments)

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["arguments"][name]
        except KeyError:
            raise AttributeError(f"This counterexample has no argument {name!r}.") from None

    def __repr__(self) -> str:
        how = f"by {self.value:.3g}" if math.isfinite(self.value) else "outright"
        return "\n".join([f"{self.statement} fails {how} at", *labelled(self.arguments)])


@dataclass(frozen=True)
class Finding:
    """The outcome for one law."""

    law: str
    trials: int
    allowance: float
    witness: Counterexample | None

    def __str__(self) -> str:
        found = "none found" if self.witness is None else f"{self.witness.value:.3g}"
        return f"{self.law:<24}{self.trials:>7,}  {self.allowance:>8.0e}  {found}"


@dataclass(frozen=True, eq=False, repr=False)
class CheckReport(PrintsAsTable):
    """What a check tried and found. It is true if the check passed.

    Passing means that a search found no violation. It is evidence, not proof.

    Attributes
    ----------
    subject : str
        What was checked.
    notes : tuple of str
        Anything else that the check noticed.
    """

    subject: str
    _findings: tuple[Finding, ...]
    notes: tuple[str, ...] = ()

    @property
    def witnesses(self) -> tuple[Counterexample, ...]:
        """The worst counterexample to each law that failed."""
        return tuple(finding.witness for finding in self._findings if finding.witness is not None)

    @property
    def passed(self) -> bool:
        """Whether no violation was found beyond what rounding explains."""
        return not self.witnesses

    @property
    def witness(self) -> Counterexample | None:
        """The worst counterexample, of finite size if there is one; None if the check passed."""
        return max(self.witnesses, key=lambda w: (math.isfinite(w.value), w.value), default=None)

    @property
    def violation(self) -> float:
        """The value of `witness`; 0 if the check passed."""
        return 0.0 if self.witness is None else self.witness.value

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = [
            f"{self.subject}: {'no violation found' if self.passed else 'VIOLATED'}",
            f"{'law':<24}{'trials':>7}  {'rounding':>8}  violation",
            *map(str, self._findings),
            *([] if self.passed else [repr(self.witness)]),
            *self.notes,
        ]
        return "\n".join(lines)
