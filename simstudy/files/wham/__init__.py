"""The files of the Woods Hole Assessment Model, WHAM: saved fits, ASAP3 input, and options."""
