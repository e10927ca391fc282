"""What a check returns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from .._printing import PrintsAsTable, labelled
from ..storage._format import Arguments, Stored

# For the name of each law, what measures it: a function of some context, such as the space, and
# then of a counterexample's arguments. A pickle holds the name and the context.
MEASURES: dict[str, Callable[..., float]] = {}


@dataclass(frozen=True, eq=False, repr=False)
class Counterexample(Stored, stored_as="Counterexample"):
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
    _measure: partial[float] = field(kw_only=True)

    def replay(self) -> float:
        """Measure the violation afresh at the same arguments."""
        return self._measure(**self.arguments)

    def _arguments(self) -> Arguments:
        arguments = super()._arguments()
        context = arguments.pop("_measure").args
        return arguments | {"context": context}

    def _build(self, arguments: Arguments) -> None:
        fields = dict(arguments)
        measure = partial(MEASURES[fields["law"]], *fields.pop("context"))
        super()._build(fields | {"_measure": measure})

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
    """The outcome for one law.

    It is not `complete` if its search was cut short, and not `settled` if that came before the
    first trial, or before a suspected violation could be told from rounding.
    """

    law: str
    trials: int
    allowance: float
    witness: Counterexample | None
    complete: bool = True
    settled: bool = True

    def __str__(self) -> str:
        found = "none found" if self.witness is None else f"{self.witness.value:.3g}"
        if not self.settled:
            found = "suspected" if self.trials else "not tried"
        return f"{self.law:<24}{self.trials:>7,}  {self.allowance:>8.0e}  {found}"


@dataclass(frozen=True, eq=False, repr=False)
class CheckReport(PrintsAsTable, Stored, stored_as="CheckReport"):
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
        """Whether every law was tried, and no violation was found beyond what rounding explains."""
        return not self.witnesses and all(finding.settled for finding in self._findings)

    @property
    def complete(self) -> bool:
        """False if `max_time` or Ctrl-C cut the search short."""
        return all(finding.complete for finding in self._findings)

    @property
    def witness(self) -> Counterexample | None:
        """The worst counterexample, of finite size if there is one; None if none was found.

        It is a :class:`Counterexample`, and not a :class:`Witness` of curvature.
        """
        return max(self.witnesses, key=lambda w: (math.isfinite(w.value), w.value), default=None)

    @property
    def violation(self) -> float:
        """The value of `witness`; 0 if there is none."""
        return 0.0 if self.witness is None else self.witness.value

    def _arguments(self) -> Arguments:
        findings = [tuple(vars(finding).values()) for finding in self._findings]
        return {"subject": self.subject, "findings": findings, "notes": self.notes}

    def _build(self, arguments: Arguments) -> None:
        findings = tuple(Finding(*row) for row in arguments["findings"])
        CheckReport.__init__(self, arguments["subject"], findings, arguments["notes"])

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        verdict = "no violation found" if self.passed else "UNDECIDED"
        lines = [
            f"{self.subject}: {'VIOLATED' if self.witnesses else verdict}"
            + ("" if self.complete else " (cut short)"),
            f"{'law':<24}{'trials':>7}  {'rounding':>8}  violation",
            *map(str, self._findings),
            *([repr(self.witness)] if self.witnesses else []),
            *self.notes,
        ]
        return "\n".join(lines)
