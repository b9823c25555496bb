"""One call of `minimize`: its arguments, budget, traced program and result."""
