"""How kernels are compiled and spread over cores; nothing statistical."""
