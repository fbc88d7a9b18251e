"""Queue solvers on plain arrays."""
