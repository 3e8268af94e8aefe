"""Numerical tools that know no model: kernels, the compiler, IPOPT, the trust region, exponentials and recursions."""
