"""The censored-landings model for American plaice of Perreault et al. (2020)."""
