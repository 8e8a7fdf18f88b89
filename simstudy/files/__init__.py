"""Reading and writing the files of a stock folder."""
