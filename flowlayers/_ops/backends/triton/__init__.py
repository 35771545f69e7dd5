"""Triton kernels. Only `optional.triton_module` imports them, since Triton is optional."""
