"""Reading and writing stocks. What only one program's files have is in that program's folder."""
