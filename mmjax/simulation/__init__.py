"""Event-by-event answers, which share no code with the solvers and so can check them."""
