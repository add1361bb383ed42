"""The tables of the four papers, and what `darcyx verify` demands of each column.

docs/methods/verification.md gives the reasons.
"""

from collections.abc import Callable
from dataclasses import dataclass

from darcyx.simulation import Simulation
from darcyx.studies import functionals


@dataclass(frozen=True)
class Column:
    """One error measure of a paper's table, with its published values and what `darcyx verify` demands of it."""

    error: str
    published: tuple[float, ...] = ()
    order: float | None = None  # the order that the last level must reach, less ORDER_SLACK
    # Bounds on the ratio of the computed to the published error, on every level.
    ratio: tuple[float, float] | None = None


@dataclass(frozen=True)
class Table:
    """One table or figure of a paper, and the shipped case that reproduces it."""

    title: str
    case: str
    quick_levels: int  # how many levels are run without --full
    columns: tuple[Column, ...]
    functional: Callable[[Simulation], dict[str, float]] | None = None


ORDER_SLACK = 0.1
DIGITS, ALIKE, AT_MOST = (0.99, 1.01), (0.5, 2.0), (0.0, 1.0)
_QIAN_ERRORS = ("velocity.DG", "velocity.div", "pressure.L2")
_CAO_ERRORS = ("velocity.L2", "velocity.H1", "kinematic_pressure.L2", "head.L2", "head.H1")


def _qian_in_time(*published: tuple[float, ...]) -> tuple[Column, ...]:
    return (
        Column("velocity.L2", order=1),
        *(Column(name, values, ratio=AT_MOST) for name, values in zip(_QIAN_ERRORS, published, strict=True)),
    )


def _cao_columns(orders: tuple[int, ...], *published: tuple[float, ...]) -> tuple[Column, ...]:
    return tuple(Column(*column, ALIKE) for column in zip(_CAO_ERRORS, published, orders, strict=True))


def _biswas_columns(*published: float) -> tuple[Column, ...]:
    return (
        Column("(4.32)", published, order=1.2),
        Column("pseudo_pressure.L2", order=1.2),
        Column("flux.L2", order=1.2),
    )


# fmt: off
TABLES = (
    *(
        Table(f"Qian et al., Figure 1: P{degree + 1}-P{degree}", f"qian-figure1-degree{degree}", 4,
              tuple(Column(name, order=degree + 1) for name in _QIAN_ERRORS))
        for degree in range(3)
    ),
    Table("Qian et al., Table 1", "qian-table1", 4, (
        Column("velocity.DG", (4.91089e-2, 1.28926e-2, 3.28341e-3, 8.37682e-4), 2, ALIKE),
        Column("velocity.div", (3.99189e-2, 1.06358e-2, 2.71952e-3, 6.95844e-4), 2, ALIKE),
        Column("pressure.L2", (1.01481e-3, 2.53548e-4, 6.33814e-5, 1.58452e-5), 2, DIGITS),
    )),
    Table("Qian et al., Table 2", "qian-table2", 4, _qian_in_time(
        (8.26619e-2, 4.26435e-2, 2.16882e-2, 1.09424e-2),
        (3.93362e-2, 2.06164e-2, 1.05676e-2, 5.35382e-3),
        (2.30372e-2, 1.07996e-2, 5.23113e-3, 2.57470e-3),
    )),
    Table("Qian et al., Table 3", "qian-table3", 4, (
        Column("velocity.DG", (1.98248, 1.00114, 4.89519e-1, 2.40941e-1), 1, ALIKE),
        Column("velocity.div", (1.63041, 8.43981e-1, 4.18319e-1, 2.07382e-1), 1, AT_MOST),
        Column("pressure.L2", (9.49870e-2, 4.74494e-2, 2.36720e-2, 1.18207e-2), 1, DIGITS),
    )),
    Table("Qian et al., Table 4", "qian-table4", 4, _qian_in_time(
        (2.46117e-1, 1.27881e-1, 6.52589e-2, 3.29857e-2),
        (8.85582e-2, 4.71559e-2, 2.43650e-2, 1.24162e-2),
        (8.19958e-2, 3.96573e-2, 1.94753e-2, 9.64719e-3),
    )),
    Table("Biswas et al., Table 5.1", "biswas-table5.1", 5,
          _biswas_columns(2.20203e-3, 6.44806e-4, 3.15522e-4, 1.22953e-4, 5.32935e-5, 2.28386e-5, 9.78833e-6),
          functionals.biswas),
    Table("Biswas et al., Table 5.2", "biswas-table5.2", 5,
          _biswas_columns(3.45737e-4, 1.53201e-4, 6.68915e-5, 2.58357e-5, 8.38373e-6, 2.55572e-6, 8.37665e-7),
          functionals.biswas),
    Table("Cao et al., Table 1", "cao-table1", 4, _cao_columns(
        (3, 2, 2, 3, 2),
        (2.827e-4, 3.628e-5, 4.606e-6, 5.800e-7),
        (1.081e-2, 2.667e-3, 6.640e-4, 1.658e-4),
        (8.565e-3, 1.929e-3, 4.654e-4, 1.152e-4),
        (5.482e-4, 5.993e-5, 7.085e-6, 8.683e-7),
        (3.117e-2, 7.782e-3, 1.944e-3, 4.859e-4),
    )),
    Table("Cao et al., Table 2", "cao-table2", 3, _cao_columns(
        (2, 2, 2, 2, 2),
        (1.114e-3, 2.774e-4, 6.949e-5, 1.741e-5),
        (1.458e-2, 3.741e-3, 9.449e-4, 2.372e-4),
        (1.563e-2, 3.662e-3, 8.928e-4, 2.214e-4),
        (3.677e-3, 9.053e-4, 2.255e-4, 5.632e-5),
        (4.314e-2, 1.090e-2, 2.733e-3, 6.837e-4),
    )),
    Table("Cao et al., Table 3", "cao-table3", 3, _cao_columns(
        (3, 2, 2, 3, 2),
        (1.114e-3, 1.426e-4, 1.797e-5, 2.254e-6),
        (1.458e-2, 3.008e-3, 6.921e-4, 1.682e-4),
        (1.563e-2, 2.181e-3, 4.296e-4, 1.064e-4),
        (3.677e-3, 4.613e-4, 5.726e-5, 7.124e-6),
        (4.314e-2, 9.262e-3, 2.124e-3, 5.079e-4),
    )),
    Table("Choi et al., Table 6.1", "choi-table6.1", 6, (
        Column("(5.12)", (4.176e-2, 1.828e-2, 6.063e-3, 2.024e-3, 6.753e-4, 2.250e-4, 7.500e-5), 1, AT_MOST),
        Column("density.L2", order=1),
        Column("flux.Ls", order=0.9),
    ), functionals.choi),
)
# fmt: on
