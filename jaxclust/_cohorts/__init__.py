"""A fit's clusters beyond its own table: other cohorts, and short lists of variables."""
