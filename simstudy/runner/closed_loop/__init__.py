"""The closed loop: observe, misreport, assess, advise, fish, and advance."""
