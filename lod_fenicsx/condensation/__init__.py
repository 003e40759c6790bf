"""The elimination of the subdomains' interiors, on which the iteration and the basis both stand."""
