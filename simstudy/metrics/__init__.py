"""The metrics of every summary, with a module for each family. `usual.py` lists them."""
