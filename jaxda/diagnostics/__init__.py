"""Scores, and checks of derivatives."""

from jaxda.diagnostics.adjoint_check import compare_adjoint
from jaxda.diagnostics.checks import Check, dot_product_test, tangent_linear_test, taylor_test

__all__ = [
    "Check",
    "compare_adjoint",
    "dot_product_test",
    "tangent_linear_test",
    "taylor_test",
]
