"""The Woods Hole Assessment Model, WHAM, for one stock in one region (Stock and Miller 2021)."""
