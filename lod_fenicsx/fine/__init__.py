"""The fine problem: what DOLFINx assembles from the forms, kept apart for each subdomain."""
