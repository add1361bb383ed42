"""How a model declares its nonlinear terms, so that a solver can choose how to smooth and linearise them."""

from collections.abc import Callable
from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr

from darcyx.assembly.symbolic import norm

type Speed = Callable[[Expr], Expr]  # returns the length of a flux vector
type Gradient = Callable[[Expr, Speed], Expr]  # returns the size and direction of the gradient that drives a flux


@dataclass(frozen=True, eq=False)
class Nonlinearity:
    """A monotone function of a vector, which stands in a model's integrals over the measure `dx`."""

    curve: Callable[[Expr, Speed], Expr]  # takes the argument, and the function to use for the length of a flux
    argument: Expr
    dx: ufl.Measure
    # Returns the argument for a value and the length of that value. Even a rough inverse saves iterations.
    inverse: Callable[[Expr, Expr], Expr] | None = None
    inverse_is_exact: bool = False
    generous_size: float = 1.0  # a size that the argument is unlikely to exceed, for a start from rest
    # For a term that jumps by a threshold at rest: the factor that makes the threshold equal in all directions.
    threshold_weight: Expr | None = None


class Evaluation:
    """Evaluates nonlinear terms in a form. This class takes them exactly, and a solver may substitute its own."""

    def speed(self, q: Expr) -> Expr:
        """Return the length of a flux vector."""
        return norm(q)

    def value(self, term: Nonlinearity) -> Expr:
        """Return the value of a nonlinear term at its present argument."""
        return term.curve(term.argument, self.speed)
