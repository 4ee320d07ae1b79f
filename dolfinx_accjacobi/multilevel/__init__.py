"""How J is made coarse: the coarse spaces, the Galerkin products and the cycle."""
