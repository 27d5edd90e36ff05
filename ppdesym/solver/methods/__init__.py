"""The ways to take the Picard iteration's conditional expectations. Each is a `control.Method`."""
