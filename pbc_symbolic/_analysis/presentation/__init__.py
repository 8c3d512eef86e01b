"""An analysis and a verification as prose and formulas, and as plain data."""
