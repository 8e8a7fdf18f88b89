"""Reading a factorial design as one: effects, contrasts, decisions and their figures."""
