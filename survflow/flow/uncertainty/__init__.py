"""How uncertain a fitted flow is: a Laplace approximation for the error of its log hazard."""
