"""Pontryagin's conditions: the Hamiltonian, the adjoints, the control laws and the sweep."""
