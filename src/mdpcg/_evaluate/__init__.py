"""What a given flow or policy comes to. It shares no code with the solvers."""
