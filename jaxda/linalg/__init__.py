"""Vector algebra, conjugate gradients and matrix functions. Internal: not public API."""
