"""Study files, and the factorial designs that they describe."""
