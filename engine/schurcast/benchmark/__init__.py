"""What `schurcast bench` measures: seeded jobs, and how their speed grows with the machine."""
