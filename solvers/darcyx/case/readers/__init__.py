"""The readers that turn the sections of a case into a `Problem`: checked, in SI units, and with their files read."""
